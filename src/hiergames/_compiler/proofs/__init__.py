"""Proofs of convexity and monotonicity, read from the graph."""
