"""Derivatives, structure and scheduling: turns a model into programs."""
