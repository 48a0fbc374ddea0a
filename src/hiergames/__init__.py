"""Equilibria of hierarchical games under uncertainty."""

from hiergames._errors import ConvergenceWarning, ModelError, SolveError
from hiergames._methods.lcp import solve_lcp

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "ModelError",
    "SolveError",
    "solve_lcp",
]
