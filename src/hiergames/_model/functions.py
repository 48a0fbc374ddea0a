"""The public helpers for stating a game: `expect`, `external` and `CVaR`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from hiergames._graph.operations import EXPECT, EXTERNAL, OUTPUT
from hiergames._model.expressions import arithmetic
from hiergames._model.expressions.alignment import broadcast_together
from hiergames._model.expressions.expression import Expression, Relation
from hiergames._model.expressions.operands import operands
from hiergames._model.labels.axis import labels_or_none
from hiergames._model.labels.sources import read_size
from hiergames._model.spec import Simulator
from hiergames._util.errors import ModelError
from hiergames._util.limits import check_entries
from hiergames._util.validation import as_floats

_SIGNATURE = "int (double *, double *, void *)"


@dataclass(frozen=True)
class CVaR:
    """A leader's aversion to risk, for the `risk` argument of `Game.minimize` and `maximize`.

    The leader minimises `1 - weight` times its mean loss plus `weight` times the mean of the
    worst `1 - level` of its losses. When it maximises, its loss is minus its profit.

    Parameters
    ----------
    level : float
        At least 0 and below 1. At 0.95 the worst 5% of outcomes count.
    weight : float, optional
        From 0, which is risk neutral, to 1.
    """

    __module__ = "hiergames"

    level: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        for name in ("level", "weight"):
            value = as_floats(getattr(self, name), f"The {name} of CVaR")
            if value.ndim:
                raise ModelError(f"The {name} of CVaR must be one number, not an array.")
            object.__setattr__(self, name, float(value))
        if not 0 <= self.level < 1:
            raise ModelError(
                f"The level of CVaR must be at least 0 and below 1, such as 0.95, not {self.level}."
            )
        if not 0 <= self.weight <= 1:
            raise ModelError(f"The weight of CVaR must be from 0 to 1, not {self.weight}.")


def expect(expression: Any) -> Expression:
    """The expected value of an expression, for use in a leader's objective or constraint.

    Parameters
    ----------
    expression : Expression
        It may contain random inputs and followers.

    Returns
    -------
    Expression
        Of the same shape. In an objective it may stand inside any function, as a forward price or
        in a variance, and the leader anticipates its own effect on it. The objective as a whole
        needs none. In a constraint it may only be added to others, and multiplied or divided by
        what is not random.
    """
    if isinstance(expression, Relation):
        raise ModelError("hg.expect takes an expression: write hg.expect(a) <= b.")
    what = "The argument of hg.expect"
    (plain,), labels = broadcast_together([expression], what)
    graph, (nodes,) = operands(plain, what=what)
    wrap = partial(graph.apply, EXPECT)
    return Expression(
        graph,
        arithmetic.entrywise(graph, lambda n: n if graph.is_constant(n) else wrap(n), nodes),
        labels,
    )


def external(function: Any, *inputs: Any, size: Any = None) -> Expression:
    """An expression computed by your own simulator, with no derivatives.

    It may stand in a leader's objective or in a leader's `Game.vi`.

    Parameters
    ----------
    function : callable or scipy.LowLevelCallable
        A Python function gets one array per input, with samples along the first axis, and
        returns shape ``(samples,)`` or ``(samples, size)``. A `scipy.LowLevelCallable` of
        signature ``int (double *, double *, void *)`` gets one sample's inputs end to end, fills
        the output, returns 0 on success, and is called from all threads without the GIL.
    *inputs : Expression or array_like
        At least one must be an expression. The simulator's result must depend on nothing else:
        give one that draws random numbers its seed as a random input.
    size : int, pandas.Index or tuple of them, optional
        The shape of one sample's result, in which an Index keys its axis. Without it, a scalar.

    Returns
    -------
    Expression
    """
    if isinstance(function, LowLevelCallable):
        if function.signature.replace(" ", "").replace("const", "") != _SIGNATURE.replace(" ", ""):
            raise ModelError(
                f"The LowLevelCallable of hg.external must have the signature {_SIGNATURE!r}, "
                f"not {function.signature!r}."
            )
        name = getattr(function.function, "__name__", "<compiled function>")
    elif hasattr(function, "argtypes") or hasattr(function, "native_name"):
        raise ModelError(
            "hg.external needs a compiled function wrapped: scipy.LowLevelCallable(function), "
            "or scipy.LowLevelCallable(function.ctypes) for a Numba cfunc."
        )
    elif callable(function):
        name = getattr(function, "__name__", type(function).__name__)
    else:
        raise ModelError(
            "The first argument of hg.external must be a function or a scipy.LowLevelCallable, "
            f"not {type(function).__name__}."
        )
    if name == "<lambda>" and hasattr(function, "__code__"):
        name = f"<lambda at line {function.__code__.co_firstlineno}>"
    shape, axes = read_size(size, "size of hg.external")
    check_entries(shape, "hg.external")
    what = "The input of hg.external"
    graph, arrays = operands(*inputs, what=what)
    args = np.concatenate([graph.as_nodes(array).ravel() for array in arrays])
    graph.reserve(math.prod(shape), "hg.external")
    number = graph.add_simulator(
        Simulator(str(name), function, tuple(a.shape for a in arrays), shape)
    )
    call = graph.node(EXTERNAL, tuple(args.tolist()), number)
    outputs = [graph.node(OUTPUT, (call,), entry) for entry in range(math.prod(shape))]
    return Expression(graph, np.reshape(outputs, shape), labels_or_none(axes))
