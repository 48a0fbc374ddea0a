"""The leaders' pseudo-gradient, and what is measured from it."""
