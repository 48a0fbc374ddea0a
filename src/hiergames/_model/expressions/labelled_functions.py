"""Which axes meet in each of NumPy's functions, and which labels its outcome has.

The functions themselves go by position. Each is wrapped in a rule that gets it as `call`, aligns
the operands, and labels what it returns. Operands without labels go straight to the function.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hiergames._graph import operations as ops
from hiergames._model.expressions.alignment import (
    aligned,
    broadcast_together,
    has_labels,
    labelled,
    rank,
    unlabelled,
)
from hiergames._model.expressions.expression import FUNCTIONS, UFUNCS, Expression
from hiergames._model.labels.axis import Axis, Strength, each_axis, is_keyed
from hiergames._model.labels.layout import labels_after
from hiergames._util.errors import ModelError, warn
from hiergames._util.validation import is_sparse

Call = Callable[..., Any]
WHAT = "The operation"


def _alone(a: Any) -> tuple[Any, list[Axis | None]]:
    (plain,), labels = broadcast_together([a], WHAT)
    return plain, list(each_axis(labels, rank(plain)))


def _entrywise(call: Call, *args: Any, **options: Any) -> Any:
    plain, labels = broadcast_together([*args, *options.values()], WHAT)
    named = dict(zip(options, plain[len(args) :], strict=True))
    return labelled(call(*plain[: len(args)], **named), labels)


def _star(call: Call, a: Any, b: Any) -> Any:
    """`*` is the matrix product for `np.matrix` and SciPy's `*_matrix` classes."""
    is_matrix = any(
        isinstance(side, np.matrix) or (is_sparse(side) and type(side).__name__.endswith("_matrix"))
        for side in (a, b)
    )
    return _matmul(call, a, b) if is_matrix else _entrywise(call, a, b)


def _contracted(
    call: Call, values: Sequence[Any], inputs: Sequence[Sequence[Hashable]], output: Sequence[Any]
) -> Any:
    plain, met = aligned(values, inputs, "The product")
    return labelled(call(*plain), [met.get(letter) for letter in output])


def _matmul(call: Call, a: Any, b: Any) -> Any:
    m, n = rank(a), rank(b)
    rows, columns = ["row"] * (m > 1), ["column"] * (n > 1)
    left, right = [*range(2 - m, 0), *rows, "sum"], [*range(2 - n, 0), "sum", *columns]
    output = [*range(2 - max(m, n), 0), *rows, *columns]
    return _contracted(call, [a, b], [left[len(left) - m :], right[:n]], output)


def _summed(call: Call, a: Any, b: Any, first: Any, second: Any) -> Any:
    """The axes `first` of `a` are summed against the axes `second` of `b`; the rest line up."""
    left: list[Hashable] = [("a", k) for k in range(rank(a))]
    right: list[Hashable] = [("b", k) for k in range(rank(b))]
    if left and right:
        for number, (i, j) in enumerate(zip(np.ravel(first), np.ravel(second), strict=False)):
            if -len(left) <= i < len(left) and -len(right) <= j < len(right):
                left[i] = right[j] = number
    output = [letter for letter in left + right if isinstance(letter, tuple)]
    return _contracted(call, [a, b], [left, right], output)


def _tensordot(call: Call, a: Any, b: Any, axes: Any = 2) -> Any:
    first, second = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    return _summed(lambda *sides: call(*sides, axes), a, b, first, second)


def _einsum(call: Call, subscripts: Any, *arrays: Any, **options: Any) -> Any:
    inputs, arrow, output = str(subscripts).replace(" ", "").partition("->")
    terms = inputs.split(",")
    if list(map(len, terms)) != list(map(rank, arrays)):
        return call(subscripts, *[unlabelled(array)[0] for array in arrays], **options)
    if not arrow:
        output = "".join(sorted(k for k in inputs if k != "," and inputs.count(k) == 1))
    return _contracted(partial(call, subscripts, **options), arrays, terms, output)


def _flat_product(call: Call, a: Any, b: Any) -> Any:
    """`np.outer`, which flattens both sides."""
    (left, first), (right, second) = _alone(a), _alone(b)
    return labelled(call(left, right), [ax[0] if len(ax) == 1 else None for ax in (first, second)])


def _reduction(call: Call, a: Any, axis: Any = None, **options: Any) -> Any:
    weights = options.get("weights")
    if weights is None:
        plain, axes = _alone(a)
    else:
        ndim = rank(a)
        along = range(ndim) if rank(weights) == ndim or axis is None else np.ravel(axis) % ndim
        places = [range(ndim), [*along, *range(-rank(weights), 0)]]
        (plain, options["weights"]), met = aligned([a, weights], places, "The weights")
        axes = [met.get(k) for k in range(ndim)]
    result = call(plain, axis=axis, **options)
    gone = range(len(axes)) if axis is None or not axes else np.ravel(axis) % len(axes)
    if result.ndim == len(axes):
        return labelled(result, [None if k in gone else labels for k, labels in enumerate(axes)])
    return labelled(result, [labels for k, labels in enumerate(axes) if k not in gone])


def _norm(call: Call, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    return _reduction(partial(call, ord=ord), x, axis, keepdims=keepdims)


def _in_place(call: Call, a: Any, *args: Any, **options: Any) -> Any:
    """The values change or move, as in `np.cumsum` and `np.roll`, and the labels stay."""
    plain, axes = _alone(a)
    result = call(plain, *args, **options)
    return labelled(result, axes if result.shape == np.shape(plain) else None)


def _diff(call: Call, a: Any, n: int = 1, axis: int = -1, **edges: Any) -> Any:
    """A difference has the label of its later entry."""
    letters, given = range(rank(a)), {k: v for k, v in edges.items() if v is not None}
    own = [[(k, name) if k == axis % len(letters) else k for k in letters] for name in given]
    (plain, *rest), met = aligned([a, *given.values()], [letters, *own], WHAT)
    result = call(plain, n, axis, **dict(zip(given, rest, strict=True)))
    axes = [met.get(k) for k in letters]
    along, length = axes[axis], result.shape[axis]
    if along is not None and length != len(along):
        fits = length < len(along) and "append" not in given
        axes[axis] = along.taken(np.arange(len(along) - length, len(along))) if fits else None
    return labelled(result, axes)


def _rearranging(function: Call, call: Call, a: Any, *args: Any, **options: Any) -> Any:
    plain, axes = _alone(a)
    result = call(plain, *args, **options)

    def relabelled(part: Any, move: Call) -> Any:
        return labelled(part, labels_after(move, tuple(axes), np.shape(plain), part.shape))

    if isinstance(result, list):
        return [
            relabelled(part, lambda grid, k=k: function(grid, *args, **options)[k])
            for k, part in enumerate(result)
        ]
    return relabelled(result, lambda grid: function(grid, *args, **options))


def _each(function: Call, call: Call, *arrays: Any) -> Any:
    results = [_rearranging(function, call, a) if has_labels(a) else call(a) for a in arrays]
    return results[0] if len(results) == 1 else tuple(results)


def _diagonal(call: Call, a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    letters: list[Hashable] = list(range(rank(a)))
    if max(axis1, axis2, ~axis1, ~axis2) < len(letters):
        letters[axis1] = letters[axis2] = "diagonal"
    (plain,), met = aligned([a], [letters], "The diagonal")
    result, others = call(plain, offset, axis1, axis2), [k for k in letters if k != "diagonal"]
    return labelled(result, [*map(met.get, others), met.get("diagonal")][: result.ndim])


def _diag(call: Call, v: Any, k: int = 0) -> Any:
    if rank(v) != 1:
        return _diagonal(lambda plain, *_: call(plain, k), v)
    plain, axes = _alone(v)
    return labelled(call(plain, k), axes * 2)


def _joined(call: Call, parts: Sequence[Any], letters: list[list[Any]], output: list[Any]) -> Any:
    """Join along the axis whose subscript is "joined". The other axes meet."""
    own = [[(k, n) if k == "joined" else k for k in each] for n, each in enumerate(letters)]
    plain, met = aligned(parts, own, "The join")
    pieces = [met.get(("joined", n)) for n in range(len(parts))]
    met["joined"] = _end_to_end([piece for piece in pieces if piece is not None], len(parts))
    return labelled(call(plain), [met.get(letter) for letter in output])


def _end_to_end(pieces: list[Axis], count: int) -> Axis | None:
    """The labels of all the pieces, if each has some and none is repeated."""
    strengths = [piece.strength for piece in pieces]
    if len(pieces) < count or (Strength.KEYED not in strengths and min(strengths) < 2):
        return None
    labels = tuple(label for piece in pieces for label in piece.values)
    names = {piece.names for piece in pieces}
    axis = Axis(labels, max(strengths), names.pop() if len(names) == 1 else (None,))
    return axis if axis.is_unique and Strength.NAMED not in strengths else None


def _stack(call: Call, arrays: Any, axis: int = 0, **options: Any) -> Any:
    plain, labels = broadcast_together(list(arrays), "The join")
    result = call(plain, axis, **options)
    axes = list(each_axis(labels, result.ndim - 1))
    # A Series of expressions, as pandas makes of frame @ x, labels the new axis.
    outer = None if isinstance(arrays, list | tuple) else unlabelled(arrays)[1]
    axes.insert(axis % result.ndim, outer[0] if outer else None)
    return labelled(result, axes)


def _concatenate(call: Call, arrays: Any, axis: int | None = 0, **options: Any) -> Any:
    parts = list(arrays)
    ranks = list(map(rank, parts))
    letters: list[list[Any]]
    if axis is None:
        letters = [
            ["joined"] if n == 1 else [(k, at) for k in range(n)] for at, n in enumerate(ranks)
        ]
        return _joined(lambda plain: call(plain, None, **options), parts, letters, ["joined"])
    letters = [["joined" if k == axis % n else k for k in range(n)] for n in ranks]
    return _joined(lambda plain: call(plain, axis, **options), parts, letters, letters[0])


def _append(call: Call, arr: Any, values: Any, axis: int | None = None) -> Any:
    return _concatenate(lambda plain, along: call(*plain, along), [arr, values], axis)


def _stack_along(axis: int, vector: int, call: Call, arrays: Any, **options: Any) -> Any:
    """`np.vstack` and its like join along `axis`, and lay a vector along axis `vector`."""
    parts = list(arrays)
    ranks = list(map(rank, parts))
    if axis == vector and max(ranks) < 2:
        axis = vector = 0
    output = ["joined" if k == axis else k for k in range(max(*ranks, axis + 1, vector + 1))]
    letters = [[output[vector]] if n == 1 else output[:n] for n in ranks]
    return _joined(partial(call, **options), parts, letters, output)


def _interp(call: Call, x: Any, xp: Any, fp: Any, **options: Any) -> Any:
    (plain, axes), (knots, _) = _alone(x), broadcast_together([xp, fp], "The knots")
    return labelled(call(plain, *knots, **options), axes)


def _polyval(call: Call, p: Any, x: Any) -> Any:
    """The coefficients may be arrays, whose axes after the first meet those of `x`."""
    ndim = max(rank(p) - 1, rank(x))
    letters: list[Sequence[Hashable]] = [["power", *range(1 - rank(p), 0)], range(-rank(x), 0)]
    return _contracted(call, [p, x], letters, range(-ndim, 0))


def _by_position(call: Call, *args: Any, **options: Any) -> Any:
    """For a function in which no axes meet, and whose outcome has axes of its own."""
    return call(*[unlabelled(arg)[0] for arg in args], **options)


def _without_a_rule(call: Call, *args: Any, **options: Any) -> Any:
    for value in (*args, *options.values()):
        if any(map(is_keyed, unlabelled(value)[1] or ())):
            raise ModelError("This function cannot match labels. Give it np.asarray(e).")
    return _by_position(call, *args, **options)


def _with_labels(rule: Call, call: Call) -> Call:
    def function(*args: Any, **options: Any) -> Any:
        if any(map(has_labels, args)) or (options and any(map(has_labels, options.values()))):
            return rule(call, *args, **options)
        return call(*args, **options)

    function.__wrapped__ = call  # type: ignore[attr-defined]
    return function


def _over_entries(name: str, call: Call) -> Call:
    """A statistic of one random number looks as if it ran over scenarios."""
    marks = ops.ON_RANDOM | ops.ON_FOLLOWER | ops.ON_MULTIPLIER

    def function(a: Any, *args: Any, **options: Any) -> Any:
        # The mean of a short array is harmless in code written for any length; its variance is 0.
        is_lone = isinstance(a, Expression) and (
            not a.ndim or (a.size == 1 and name in ("var", "std"))
        )
        if "initial" in options or not (is_lone and a._graph.declarations[ops.RANDOM]):
            return call(a, *args, **options)
        if a._graph.depends[a._nodes.item()] & marks:
            warn(
                f"np.{name} runs over the entries of an expression, never over scenarios, and "
                f"{a!r} has only one. For a mean over scenarios write hg.expect(e), for a variance "
                "hg.expect((e - hg.expect(e))**2), and for a report result.describe(e)."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return call(a, *args, **options)

    function.__wrapped__ = call  # type: ignore[attr-defined]
    return function


def _function_rules() -> dict[Call, Call]:
    rules: dict[Call, Call] = {
        np.linalg.norm: _norm,
        np.diff: _diff,
        np.dot: lambda call, a, b: _summed(call, a, b, -1, -min(rank(b), 2)),
        np.inner: lambda call, a, b: _summed(call, a, b, -1, -1),
        np.tensordot: _tensordot,
        np.einsum: _einsum,
        np.outer: _flat_product,
        np.diag: _diag,
        np.stack: _stack,
        np.concatenate: _concatenate,
        np.append: _append,
        np.vstack: partial(_stack_along, 0, 1),
        np.hstack: partial(_stack_along, 1, 1),
        np.dstack: partial(_stack_along, 2, 1),
        np.column_stack: partial(_stack_along, 1, 0),
        np.interp: _interp,
        np.polyval: _polyval,
    }
    families: dict[Call, str] = {
        _entrywise: "clip where vdot",
        _reduction: "sum mean prod max min amax amin average var std",
        _in_place: "cumsum cumprod roll tril triu copy",
        _diagonal: "diagonal trace",
        _by_position: "kron shape ndim size zeros_like ones_like full_like",
        _rearranging: "reshape ravel transpose swapaxes moveaxis squeeze expand_dims flip fliplr "
        "flipud take delete broadcast_to tile repeat split array_split hsplit vsplit",
        _each: "atleast_1d atleast_2d",
    }
    for rule, names in families.items():
        for function in map(np.__getattribute__, names.split()):
            rules[function] = partial(rule, function) if rule in (_rearranging, _each) else rule
    return rules


def register() -> None:
    """Wrap all that `ufuncs` and `array_functions` have registered."""
    special = {"*": _star, "matmul": _matmul}
    for name, call in UFUNCS.items():
        if name.endswith(".outer"):
            UFUNCS[name] = _with_labels(partial(_summed, first=(), second=()), call)
        elif "." not in name:  # The other methods of a ufunc pass their operand on to a function.
            UFUNCS[name] = _with_labels(special.get(name, _entrywise), call)
    rules = _function_rules()
    for function, call in FUNCTIONS.items():
        FUNCTIONS[function] = _with_labels(rules.get(function, _without_a_rule), call)
    for function in (np.mean, np.average, np.var, np.std, np.max, np.min):
        FUNCTIONS[function] = _over_entries(function.__name__, FUNCTIONS[function])
