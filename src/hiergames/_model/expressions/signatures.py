"""Reading a call as NumPy's own signature does."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any


@functools.cache
def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # Older NumPy gives none for functions written in C.
        return None


def by_name(
    function: Callable[..., Any], args: Any, options: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """A call of NumPy's function, with required arguments by position and the others by name."""
    signature = _signature(function)
    if signature is None:
        return args, options
    placed: list[Any] = []
    named: dict[str, Any] = {}
    for name, value in signature.bind(*args, **options).arguments.items():
        parameter = signature.parameters[name]
        if parameter.kind is parameter.VAR_POSITIONAL:
            placed += value
        elif parameter.kind is parameter.VAR_KEYWORD:
            named |= value
        elif parameter.kind is parameter.POSITIONAL_ONLY or parameter.default is parameter.empty:
            placed.append(value)
        else:
            named[name] = value
    return placed, named
