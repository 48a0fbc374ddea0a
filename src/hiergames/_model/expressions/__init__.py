"""Arrays of graph nodes that behave as NumPy's arrays do."""
