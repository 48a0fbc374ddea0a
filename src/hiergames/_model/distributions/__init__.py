"""Random inputs: SciPy's distributions and tables of scenarios."""
