"""Searches for a profitable deviation, and for counterexamples to assumptions."""
