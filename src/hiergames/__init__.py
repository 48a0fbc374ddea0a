"""Equilibria of hierarchical games under uncertainty."""

from hiergames._analysis.diagnose import diagnose
from hiergames._analysis.export import export
from hiergames._analysis.kernel_calls import pseudo_gradient, reaction, resolvent
from hiergames._analysis.result import Result
from hiergames._analysis.saved import load
from hiergames._analysis.smoothed_gradient import smoothed_gradient
from hiergames._analysis.solve import solve
from hiergames._analysis.sweep import sweep
from hiergames._analysis.verify import verify
from hiergames._errors import ConvergenceWarning, ModelError, SolveError
from hiergames._library import get_include, get_library
from hiergames._methods.arspbr import ARSPBR
from hiergames._methods.lcp import solve_lcp
from hiergames._methods.sg import SG
from hiergames._methods.vrspp import VRSPP
from hiergames._model.expression import Expression
from hiergames._model.functions import CVaR, expect, external
from hiergames._model.game import Game

__version__ = "0.1.0"

__all__ = [
    "ARSPBR",
    "SG",
    "VRSPP",
    "CVaR",
    "ConvergenceWarning",
    "Expression",
    "Game",
    "ModelError",
    "Result",
    "SolveError",
    "diagnose",
    "expect",
    "export",
    "external",
    "get_include",
    "get_library",
    "load",
    "pseudo_gradient",
    "reaction",
    "resolvent",
    "smoothed_gradient",
    "solve",
    "solve_lcp",
    "sweep",
    "verify",
]
