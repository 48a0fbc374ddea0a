"""Solving in the joint space of decisions, followers and multipliers."""
