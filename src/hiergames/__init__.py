"""Equilibria of hierarchical games under uncertainty."""

from hiergames._errors import ConvergenceWarning, ModelError, SolveError
from hiergames._methods.lcp import solve_lcp
from hiergames._model.expression import Expression
from hiergames._model.functions import CVaR, expect, external
from hiergames._model.game import Game

__version__ = "0.1.0"

__all__ = [
    "CVaR",
    "ConvergenceWarning",
    "Expression",
    "Game",
    "ModelError",
    "SolveError",
    "expect",
    "external",
    "solve_lcp",
]
