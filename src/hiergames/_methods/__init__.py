"""The driver and the solution methods."""
