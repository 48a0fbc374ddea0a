"""Equilibria of hierarchical games under uncertainty."""

from hiergames._errors import ConvergenceWarning, ModelError, SolveError

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "ModelError",
    "SolveError",
]
