"""The exceptions and warnings that users see."""

from __future__ import annotations

from typing import Any


class ModelError(ValueError):
    """A game or an argument is malformed. The message names the culprit and the remedy."""

    __module__ = "hiergames"


class SolveError(RuntimeError):
    """A computation failed: a lower level with no solution, a NaN, or divergence.

    Attributes
    ----------
    result : Result or None
        The last good iterate, when the failure interrupted `solve`.
    """

    __module__ = "hiergames"
    result: Any = None


class ConvergenceWarning(UserWarning):
    """`solve` returned a result whose `success` is false."""

    __module__ = "hiergames"
