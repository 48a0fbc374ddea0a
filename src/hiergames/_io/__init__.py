"""Stored files and their versions."""
