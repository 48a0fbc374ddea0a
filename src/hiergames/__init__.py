"""Equilibria of hierarchical games under uncertainty."""

from hiergames._api.diagnose import diagnose
from hiergames._api.equilibria import equilibria
from hiergames._api.evaluate import pseudo_gradient, reaction, resolvent, smoothed_gradient
from hiergames._api.explain import explain
from hiergames._api.export import export
from hiergames._api.lcp import solve_lcp
from hiergames._api.private.coordinate import coordinate
from hiergames._api.private.player import Player
from hiergames._api.solve import solve
from hiergames._api.sweep import sweep
from hiergames._api.verify import verify
from hiergames._io.saved import load
from hiergames._library import get_include, get_library
from hiergames._model.expressions.expression import Expression
from hiergames._model.functions import CVaR, expect, external
from hiergames._model.game import Game
from hiergames._results.result import Result
from hiergames._solvers.best_response.arspbr import ARSPBR
from hiergames._solvers.proximal.sg import SG
from hiergames._solvers.proximal.vrspp import VRSPP
from hiergames._util import version as _version
from hiergames._util.errors import ConvergenceWarning, LabelWarning, ModelError, SolveError

__version__ = _version.RELEASE

__all__ = [
    "ARSPBR",
    "SG",
    "VRSPP",
    "CVaR",
    "ConvergenceWarning",
    "Expression",
    "Game",
    "LabelWarning",
    "ModelError",
    "Player",
    "Result",
    "SolveError",
    "coordinate",
    "diagnose",
    "equilibria",
    "expect",
    "explain",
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
