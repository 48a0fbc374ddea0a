"""Errors, limits and checks on arguments, which every layer uses."""
