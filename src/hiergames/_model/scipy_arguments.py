"""The arguments of SciPy's distributions, checked as any other data and made float64."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._errors import ModelError
from hiergames._model.marginals import Floats, UnusableError
from hiergames._model.values import as_floats, subscript


def real_argument(value: Any, name: str, *, allow_infinite: bool = True) -> Floats:
    what = f"has a distribution whose argument {name}"
    try:
        return as_floats(value, what, allow_infinite=allow_infinite)
    except ModelError as error:
        raise UnusableError(f"{error} A distribution takes plain numbers only.") from None


def require_valid(is_valid: NDArray[np.bool_], arguments: Mapping[str, Any]) -> None:
    """Refuse the first entry that is not valid, with the values that `arguments` have there."""
    if is_valid.all():
        return
    entry, shape = int(np.argmin(is_valid)), is_valid.shape
    values = ", ".join(
        f"{name} = {np.broadcast_to(value, shape).flat[entry]:g}"
        for name, value in arguments.items()
    )
    raise UnusableError(
        f"has a distribution with invalid arguments{' at ' * bool(shape)}{subscript(entry, shape)}"
        f"{': ' * bool(values)}{values}. They must be finite and within the range that SciPy "
        "documents, with a positive scale; for a fixed value use a number or game.parameter."
    )


def given_arguments(variable: Any) -> dict[str, Any]:
    """Of a distribution of the `stats.Normal(...)` kind, including those it is built on."""
    return dict(getattr(variable, "_original_parameters", {}))


def in_float64(variable: Any) -> Any:
    """A distribution of the `stats.Normal(...)` kind, with its arguments checked.

    SciPy computes in the arguments' precision, and no table converges on float32 noise.
    """
    if type(variable).__name__ == "Mixture" and hasattr(variable, "components"):
        weights = real_argument(variable.weights, "weights")
        parts = [in_float64(part) for part in variable.components]
        return type(variable)(parts, weights=weights / weights.sum())
    checked = {name: real_argument(v, name) for name, v in given_arguments(variable).items()}
    if getattr(variable, "_dtype", np.float64) == np.float64:
        return variable
    return with_arguments(variable, checked)


def with_arguments(variable: Any, arguments: Mapping[str, Any]) -> Any:
    """A copy of a distribution of the `stats.Normal(...)` kind, with other arguments."""
    # The copy module would call `Normal.__new__` with no arguments, and get a `StandardNormal`.
    clone = object.__new__(type(variable))
    vars(clone).update(vars(variable))
    if hasattr(variable, "_dist"):
        inner = {name: arguments[name] for name in given_arguments(variable._dist)}
        clone._dist = with_arguments(variable._dist, inner)
    clone._update_parameters(**arguments)
    return clone


def is_truncated(variable: Any) -> bool:
    """Whether `stats.truncate` made this distribution, or one that it is built on."""
    while variable is not None and type(variable).__name__ != "TruncatedDistribution":
        variable = getattr(variable, "_dist", None)
    return variable is not None
