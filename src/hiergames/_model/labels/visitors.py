"""When another library takes an expression apart, which it does by position.

pandas works out `series @ e` itself, and xarray every operator with one of its objects on the
left. Neither defers or says that it is asking, so the caller is looked at. If
it is not recognised, a keyed expression is refused: it is never handed over in the wrong order.
"""

from __future__ import annotations

import sys
from types import FrameType

from hiergames._model.labels.axis import Axis, Labels, is_keyed
from hiergames._model.labels.rule import Order, meet, reconcile
from hiergames._model.labels.sources import index_axis, labels_of
from hiergames._util.errors import ModelError
from hiergames._util.validation import is_from, is_pandas


def visitor() -> tuple[str, FrameType]:
    """The package and the frame that called the method of an expression that calls this."""
    frame = sys._getframe(2)
    return str(frame.f_globals.get("__name__")).partition(".")[0], frame


def order_for(package: str, frame: FrameType, labels: tuple[Axis | None, ...]) -> Order:
    """The order in which the visitor must get the first axis."""
    holder = frame.f_locals.get("self") if package == "pandas" else None
    if frame.f_code.co_name == "dot" and is_pandas(holder, "Series", "DataFrame"):
        if any(map(is_keyed, labels[1:])):
            raise ModelError(
                "pandas computes data @ e itself, and would drop the keys of e's other axis. "
                "Write np.dot(data, e), which matches labels and keeps them."
            )
        theirs = index_axis(holder.axes[-1])  # type: ignore[union-attr]
        _, (_, order) = meet([labels[0], theirs], "The product @")
        return None if order is None else order.argsort()
    if package == "numpy" and any(map(is_keyed, labels)):
        raise ModelError(
            "NumPy would read this list of keyed expressions by position. Make it one expression "
            "with np.stack first, or add its items with sum."
        )
    if package in ("pandas", "polars", "xarray") and any(map(is_keyed, labels)):
        raise ModelError(
            f"{package} would read this keyed expression by position. Put the expression on the "
            "left of the operator, or use a NumPy function such as np.multiply(data, e). For its "
            "values, write result.to_pandas(e)."
        )
    return None


def check_xarray_operator(frame: FrameType, labels: Labels) -> None:
    """xarray asks for the attribute `variable` of whatever stands to the right of a DataArray."""
    holder = frame.f_locals.get("self")
    if labels is None or not is_from("xarray", holder, "DataArray"):
        return
    if any(map(is_keyed, labels)):
        raise ModelError(
            "xarray would read this keyed expression by position. Put the DataArray on the right "
            "of the operator, or write np.subtract(array, e), np.divide(array, e) and the like."
        )
    sides = [labels_of(holder), labels]
    reconcile(sides, [range(-len(side or ()), 0) for side in sides], "The operation")
