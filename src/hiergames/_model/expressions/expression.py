"""Arrays of graph nodes that behave like NumPy arrays, and comparisons between them."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from hiergames._model.describe import formula
from hiergames._model.expressions.arithmetic import Axes
from hiergames._model.expressions.named_graph import NamedGraph
from hiergames._model.expressions.signatures import by_name
from hiergames._model.labels import grouping, visitors
from hiergames._model.labels.axis import Labels, Strength, at_least, each_axis, labels_or_none
from hiergames._model.labels.layout import labels_after
from hiergames._model.labels.selection import select
from hiergames._model.spec import Nodes
from hiergames._util.errors import ModelError, UnsupportedError
from hiergames._util.limits import check_entries

# NumPy's implementations, filled by `ufuncs` and `array_functions`. They go by position, and
# `labelled_functions` wraps each in its rule for labels.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}

__all__ = ["FUNCTIONS", "UFUNCS", "Expression", "Relation", "UnsupportedError", "unsupported"]

_ENTRY_METHODS = (
    "exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "tanh", "sin", "cos", "tan", "arctan",
)  # fmt: skip
_NO_TRUTH = (
    "An expression has no value until the game is solved, so `if`, `and`, `or`, `max` and `min` "
    "cannot test it. Write np.maximum(a, b), np.minimum(a, b) or np.clip for a choice, and "
    "np.max(np.stack([...])) for the largest of many."
)


@dataclass(frozen=True, eq=False, repr=False)
class Relation:
    """`left symbol right`, entry by entry, waiting for `Game.constrain`."""

    left: Expression
    symbol: str
    right: Expression
    labels: Labels = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if visitors.visitor()[0] == "xarray":
            raise UnsupportedError(
                "xarray cannot hold a comparison with an expression. Put the DataArray on the "
                "right, as in x <= limit."
            )
        whole = np.empty((), object)
        whole[()] = self
        return whole

    def __bool__(self) -> NoReturn:
        # pandas takes a TypeError from == or != to mean that the two differ, and says nothing.
        error = ModelError if self.symbol in ("==", "!=") else UnsupportedError
        raise error(
            f"The comparison {self!r} has no truth value until the game is solved.\n"
            "- For `if`, `max` or `min`, write np.maximum(a, b), np.minimum(a, b) or np.clip.\n"
            "- Write 0 <= x <= 1 as bounds (lower=0, upper=1) or as two calls of game.constrain.\n"
            "- Before comparing a list or Series of expressions, or giving it to np.maximum or the "
            "like, make it one expression with np.stack(...).\n"
            "- For frame @ x write np.dot(frame, x), or frame.to_numpy() @ x to go by position.\n"
            "- For a masked array, write array.filled()."
        )

    def __repr__(self) -> str:
        return f"{self.left!r} {self.symbol} {self.right!r}"


class _Entries(np.ndarray):
    """An expression as an object array of its entries.

    pandas multiplies by `np.asarray(other)`, which must have the true shape. SciPy's sparse
    matrices defer to the other operand only if `np.asanyarray(other)` is a single object. Only the
    second call keeps this subclass, so it serves both.
    """

    ndim, size = 0, 1

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


@dataclass(frozen=True)
class _Locator:
    expression: Expression

    def __getitem__(self, key: Any) -> Expression:
        return self.expression._selected(key, by_label=True)


def _operator(name: str, reflected: bool = False) -> Callable[[Expression, Any], Expression]:
    def method(self: Expression, other: Any) -> Expression:
        result: Expression = UFUNCS[name](other, self) if reflected else UFUNCS[name](self, other)
        return result

    return method


def _comparison(name: str) -> Callable[[Expression, Any], Relation]:
    def method(self: Expression, other: Any) -> Any:
        is_foreign = other is None or isinstance(other, str)
        return NotImplemented if is_foreign else UFUNCS[name](self, other)

    return method


class Expression:
    """An array of quantities of a game, which behaves like a NumPy array of floats.

    Expressions come from the methods of `Game` and from arithmetic on other expressions; they
    are never constructed directly. They are immutable, and hashed by identity. `<=`, `>=` and
    `==` make relations for `Game.constrain`.

    Attributes
    ----------
    shape, ndim, size, T, mT
        As for a NumPy array.
    """

    # There are no subclasses, since Python would swap the operands of `==` for one.
    __slots__ = ("_graph", "_labels", "_nodes")
    __module__ = "hiergames"
    __array_priority__ = 1000.0
    __pandas_priority__ = 10_000

    def __init__(self, graph: NamedGraph, nodes: Any, labels: Labels = None) -> None:
        self._graph = graph
        self._nodes: Nodes = np.asarray(nodes, dtype=np.int64)
        self._labels = labels

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self._graph, self._nodes, self._labels)

    def __repr__(self) -> str:
        shown = [formula(self._graph, int(node), 60) for node in self._nodes.flat[:3]]
        if not self.ndim:
            return f"Expression({shown[0]})"
        more = ", ..." if self.size > 3 else ""
        return f"Expression([{', '.join(shown)}{more}], shape={self.shape})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return self._nodes.shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self._nodes.ndim

    @property
    def size(self) -> int:
        """The number of entries."""
        return self._nodes.size

    @property
    def labels(self) -> tuple[Any, ...]:
        """For each axis a pandas Index, or None if it has no labels."""
        axes = each_axis(at_least(Strength.NUMBERED, self._labels), self.ndim)
        return tuple(None if axis is None else axis.to_index("labels") for axis in axes)

    @property
    def loc(self) -> _Locator:
        """Selection by label, as in pandas: ``e.loc["Alder"]``, ``e.loc[:, 2030:2035]``."""
        return _Locator(self)

    def sum_by(self, series: Any) -> Expression:
        """The sums over groups, as of the plants of each firm in ``sold.sum_by(plants.firm)``.

        Parameters
        ----------
        series : pandas.Series
            Its index is that of the axis to be summed, and its values name the groups. A plain
            sequence goes by position.

        Returns
        -------
        Expression
            That axis is keyed by the groups, in order of first appearance.
        """
        self._graph.require_finite(self._nodes, "The expression of sum_by")
        return Expression(
            self._graph, *grouping.sum_by(self._graph, self._nodes, self._labels, series)
        )

    def at(self, series: Any) -> Expression:
        """The entry that each value names, as each plant's price in ``price.at(plants.region)``.

        Parameters
        ----------
        series : pandas.Series
            Its values are labels of one axis of this expression.

        Returns
        -------
        Expression
            That axis is keyed by the index of `series`.
        """
        return Expression(self._graph, *grouping.at(self._nodes, self._labels, series))

    @property
    def T(self) -> Expression:
        """The expression with its axes reversed."""
        return self.transpose()

    @property
    def mT(self) -> Expression:
        """The expression with its last two axes swapped."""
        return self._rearranged(np.swapaxes, -1, -2)

    def copy(self, order: str = "C") -> Expression:
        """An equal expression. Neither can be changed, so they share their entries."""
        return copy.copy(self)

    def transpose(self, *axes: Any) -> Expression:
        """The expression with its axes permuted, as by `numpy.ndarray.transpose`."""
        return self._rearranged(np.ndarray.transpose, *axes)

    def reshape(self, *shape: Any, order: str = "C", copy: bool | None = None) -> Expression:
        """The same entries in another shape, as by `numpy.ndarray.reshape`."""
        return self._rearranged(np.ndarray.reshape, *shape, order=order)

    def ravel(self, order: str = "C") -> Expression:
        """The entries along one axis."""
        return self._rearranged(np.ndarray.ravel, order=order)

    def flatten(self, order: str = "C") -> Expression:
        """The entries along one axis."""
        return self.ravel(order)

    def squeeze(self, axis: Axes = None) -> Expression:
        """The expression without its axes of length one."""
        return self._rearranged(np.ndarray.squeeze, axis)

    def sum(
        self,
        axis: Axes = None,
        dtype: Any = None,
        out: None = None,
        keepdims: bool = False,
        **options: Any,
    ) -> Expression:
        """The sum of the entries along `axis`, or of all."""
        return self._call(np.sum, axis, dtype=dtype, out=out, keepdims=keepdims, **options)

    def mean(
        self,
        axis: Axes = None,
        dtype: Any = None,
        out: None = None,
        keepdims: bool = False,
        **options: Any,
    ) -> Expression:
        """The mean of the entries along `axis`, or of all. It is not a mean over scenarios."""
        return self._call(np.mean, axis, dtype=dtype, out=out, keepdims=keepdims, **options)

    def var(
        self,
        axis: Axes = None,
        dtype: Any = None,
        out: None = None,
        ddof: float = 0,
        keepdims: bool = False,
        **options: Any,
    ) -> Expression:
        """The variance of the entries along `axis`, or of all. It is not one over scenarios."""
        return self._call(
            np.var, axis, dtype=dtype, out=out, ddof=ddof, keepdims=keepdims, **options
        )

    def std(
        self,
        axis: Axes = None,
        dtype: Any = None,
        out: None = None,
        ddof: float = 0,
        keepdims: bool = False,
        **options: Any,
    ) -> Expression:
        """The square root of `var`."""
        return self._call(
            np.std, axis, dtype=dtype, out=out, ddof=ddof, keepdims=keepdims, **options
        )

    def prod(
        self,
        axis: Axes = None,
        dtype: Any = None,
        out: None = None,
        keepdims: bool = False,
        **options: Any,
    ) -> Expression:
        """The product of the entries along `axis`, or of all."""
        return self._call(np.prod, axis, dtype=dtype, out=out, keepdims=keepdims, **options)

    def max(
        self, axis: Axes = None, out: None = None, keepdims: bool = False, **options: Any
    ) -> Expression:
        """The largest of the entries along `axis`, or of all."""
        return self._call(np.max, axis, out=out, keepdims=keepdims, **options)

    def min(
        self, axis: Axes = None, out: None = None, keepdims: bool = False, **options: Any
    ) -> Expression:
        """The smallest of the entries along `axis`, or of all."""
        return self._call(np.min, axis, out=out, keepdims=keepdims, **options)

    def cumsum(self, axis: int | None = None, dtype: Any = None, out: None = None) -> Expression:
        """The running sums along `axis`, or of all entries in order."""
        return self._call(np.cumsum, axis, dtype=dtype, out=out)

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Expression:
        """The entries limited to the interval from `min` to `max`."""
        return self._call(np.clip, min, max, out=out)

    def dot(self, other: Any, out: None = None) -> Expression:
        """The product with `other`, as by `numpy.dot`."""
        return self._call(np.dot, other, out=out)

    def _call(self, function: Callable[..., Any], *args: Any, **options: Any) -> Expression:
        name = f"np.{function.__name__}"
        result: Expression = _dispatch(name, FUNCTIONS[function], (self, *args), options)
        return result

    def _rearranged(self, function: Callable[..., Any], *args: Any, **options: Any) -> Expression:
        order = str(options.get("order")).upper()
        if order in ("A", "K") and self.size > max(self.shape, default=1):
            raise UnsupportedError(
                f"order={order!r} follows an array's layout in memory, and an expression has "
                'none. Write order="C" or order="F".'
            )
        try:
            nodes = function(self._nodes, *args, **options)
        except ValueError as error:
            raise ModelError(f"{function.__name__} of shape {self.shape}: {error}") from None
        labels = labels_after(
            lambda grid: function(grid, *args, **options), self._whole(), self.shape, nodes.shape
        )
        return Expression(self._graph, nodes, labels)

    def _whole(self) -> Labels:
        return self._labels and tuple(axis and axis.used_whole() for axis in self._labels)

    def __len__(self) -> int:
        if not self.ndim:
            raise UnsupportedError(f"{self!r} is a scalar: it has no length and no entries.")
        return len(self._nodes)

    def __iter__(self) -> Iterator[Expression]:
        rest = labels_or_none((self._whole() or ())[1:])
        return (Expression(self._graph, self._nodes[index], rest) for index in range(len(self)))

    def __getitem__(self, key: Any) -> Expression:
        if self._labels is None and type(key) is int:
            return Expression(self._graph, self._nodes[key])
        return self._selected(key, by_label=False)

    def _selected(self, key: Any, *, by_label: bool) -> Expression:
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, Expression | Relation) for part in parts):
            raise UnsupportedError(f"An index must be constant. {_NO_TRUTH}")
        arrays = [p.shape for p in parts if isinstance(p, np.ndarray) and p.dtype.kind in "iu"]
        if arrays and not by_label:
            check_entries(np.broadcast_shapes(*arrays), "The selection")
        return Expression(self._graph, *select(self._nodes, self._labels, key, by_label=by_label))

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise UnsupportedError(
            "An expression cannot be changed. Build a new one with np.stack, np.concatenate or "
            "np.where."
        )

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)

    def __floordiv__(self, other: Any) -> NoReturn:
        raise unsupported("Rounding by // or %")

    __rfloordiv__ = __mod__ = __rmod__ = __floordiv__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> Expression:
        result: Expression = UFUNCS["absolute"](self)
        return result

    __le__, __ge__ = _comparison("less_equal"), _comparison("greater_equal")
    __lt__, __gt__ = _comparison("less"), _comparison("greater")
    __eq__, __ne__ = _comparison("=="), _comparison("not_equal")  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        raise UnsupportedError(_NO_TRUTH)

    def __float__(self) -> NoReturn:
        raise UnsupportedError(
            "An expression has no value until the game is solved. Write np.exp, np.log and "
            "np.sqrt in place of math.exp, math.log and math.sqrt, gather expressions with "
            "np.stack, and read values with result[expression]."
        )

    __int__ = __float__

    def __getattr__(self, name: str) -> Any:
        # On a list or object array, np.exp calls a method `exp` of each entry.
        if name in _ENTRY_METHODS:
            return lambda: UFUNCS[name](self)
        if name == "variable":
            visitors.check_xarray_operator(visitors.visitor()[1], self._labels)
        is_label = name[0] != "_" and any(a and name in a.positions for a in self._labels or ())
        hint = f". For that label, write e[{name!r}]." if is_label else ""
        raise AttributeError(f"'Expression' object has no attribute {name!r}{hint}")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if dtype is not None and np.dtype(dtype) != object:
            self.__float__()
        labels = self._whole()
        order = None if labels is None else visitors.order_for(*visitors.visitor(), labels)
        nodes = self._nodes if order is None else self._nodes[order]
        entries = (Expression(self._graph, node) for node in nodes.flat)
        return np.fromiter(entries, object, self.size).reshape(self.shape).view(_Entries)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        if name not in UFUNCS:
            raise unsupported(f"np.{name}")
        if "out" in options:
            raise UnsupportedError(
                "An array of numbers cannot hold an expression. Write a = a + x for a += x."
            )
        return _dispatch(f"np.{name}", UFUNCS[name], inputs, options)

    def __array_function__(
        self, function: Callable[..., Any], types: Any, args: Any, options: Any
    ) -> Any:
        name = f"{function.__module__}.{function.__name__}".replace("numpy", "np")
        if function not in FUNCTIONS:
            raise unsupported(name)
        return _dispatch(name, FUNCTIONS[function], *by_name(function, args, options))


def _dispatch(name: str, function: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    options = dict(options)
    if options.pop("out", None) is not None or np.dtype(options.pop("dtype", None)) != np.float64:
        raise UnsupportedError(f"{name} of an expression takes no out= and no dtype= but float.")
    try:
        return function(*args, **options)
    except TypeError:
        try:
            inspect.signature(function).bind(*args, **options)
        except TypeError as mismatch:
            raise UnsupportedError(f"{name} of an expression {mismatch}.") from None
        raise


def unsupported(name: str) -> UnsupportedError:
    if name.removeprefix("np.").removeprefix("nan") in ("median", "quantile", "percentile"):
        return UnsupportedError(
            f"{name} does not work on expressions. For quantiles over scenarios, use "
            "result.describe or result.sample; to weigh bad scenarios in an objective, hg.CVaR."
        )
    return UnsupportedError(
        f"{name} does not work on expressions. Build it from + - * / ** @, np.exp, np.log, "
        "np.sqrt, np.tanh, np.sin, np.abs, np.maximum, np.interp and np.sum, or compute it with "
        "hg.external."
    )
