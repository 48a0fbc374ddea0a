"""The exceptions and warnings that users see."""

from __future__ import annotations

import sys
import warnings
from typing import Any

from hiergames._util.text import printable


class _Printable(Exception):
    """A message may quote a name or a cell of a file, which must not drive the terminal."""

    def __str__(self) -> str:
        return "\n".join(map(printable, super().__str__().split("\n")))


class ModelError(_Printable, ValueError):
    """A game or an argument is malformed. The message names the culprit and the remedy."""

    __module__ = "hiergames"


class UnsupportedError(ModelError, TypeError):
    """Something that arrays of numbers can do and expressions cannot."""


class SolveError(_Printable, RuntimeError):
    """A computation failed: a lower level with no solution, a NaN, or divergence.

    Attributes
    ----------
    result : Result or None
        The last good iterate, when the failure interrupted `solve`.
    """

    __module__ = "hiergames"
    result: Any = None


class SimulatorError(SolveError):
    """The user's simulator raised or returned no number. No other point is tried instead."""


class Undefined(SolveError):
    """The game has no value at a point, though it may have one elsewhere."""

    is_infeasible = False  # Whether that is because the followers have no solution.


class ConvergenceWarning(UserWarning):
    """`solve` returned a result whose `success` is false."""

    __module__ = "hiergames"


class LabelWarning(UserWarning):
    """Labelled data were paired by position, although their labels disagree."""

    __module__ = "hiergames"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in this package or in NumPy the cause lies."""
    frame, level = sys._getframe(), 1
    passed_over = ("hiergames", "numpy", "pandas", "xarray")
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in passed_over:
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)
