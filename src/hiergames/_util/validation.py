"""Numbers, arrays, sizes and arguments as people bring them, checked and made uniform."""

from __future__ import annotations

import functools
import math
import numbers
import operator
import re
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._util.errors import ModelError
from hiergames._util.limits import MAX_DATA, check_entries

Floats = NDArray[np.float64]
Place = Callable[[tuple[int, ...]], str]

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
_WRITTEN_NUMBER = re.compile(
    r"[-+\u2212(]?[$\u20ac\u00a3]?[.,]?\s?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?[-)]?\s?[%$\u20ac\u00a3]?"
    r"((?<=\s)[A-Za-z/]{1,7})?"
)
_DOTTED_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}")


def is_pandas(value: object, *kinds: str) -> bool:
    """Whether `value` is of one of these pandas classes. Never imports pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and any(isinstance(value, getattr(pandas, k)) for k in kinds)


def is_from(package: str, value: object, kind: str) -> bool:
    """Whether `value` is of this class of an optional package, which is never imported."""
    module = sys.modules.get(package)
    return module is not None and isinstance(value, getattr(module, kind))


def frame_columns(value: Any) -> Iterator[tuple[Any, Any]] | None:
    """Each column of a pandas or polars DataFrame with its name; None for anything else."""
    if is_pandas(value, "DataFrame"):
        return ((name, column) for name, column in value.items())
    if is_from("polars", value, "DataFrame"):
        return ((column.name, column) for column in value.iter_columns())
    return None


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def subscript(flat_index: int, shape: tuple[int, ...]) -> str:
    """The text `[1, 2]` for an entry of an array, and nothing for a scalar."""
    if not shape:
        return ""
    return f"[{', '.join(map(str, np.unravel_index(flat_index, shape)))}]"


def as_floats(value: Any, what: str, *, allow_infinite: bool = False) -> Floats:
    """A C-contiguous float64 copy of any real data. `what` names it in errors."""
    place: Place = _position
    if type(value) is np.ndarray and value.dtype == np.float64:
        check_entries(value.shape, what, MAX_DATA)
        if np.count_nonzero(np.isfinite(value)) < value.size:
            _check_finite(value, what, place, allow_infinite)
        return value.copy()
    if (columns := frame_columns(value)) is not None:
        check_entries(value.shape, what, MAX_DATA)
        result = np.empty(value.shape)
        for index, (name, column) in enumerate(columns):
            result[:, index] = as_floats(
                column, f"column {name!r} of {what}", allow_infinite=allow_infinite
            )
        return result
    if is_pandas(value, "Series"):
        labels = value.index
        if isinstance(value.name, str) and not what.startswith("column "):
            what = f"{what} (column {value.name!r})"
        place = lambda index: f" at row {labels[index[0] : index[0] + 1].tolist()[0]!r}"  # noqa: E731
    if is_sparse(value):
        check_entries(value.shape, what, MAX_DATA)
        value = value.toarray()
    array = as_array(value, what)
    check_entries(array.shape, what, MAX_DATA)
    if array.dtype.kind in "biuf":
        with np.errstate(over="ignore"):
            result = np.array(array, dtype=np.float64, order="C")
    else:
        # NumPy turns every entry of a list to text or complex when one is: find that one.
        entries = np.array(value, dtype=object) if isinstance(value, list | tuple) else array
        result = _from_objects(entries, what, place)
    _check_finite(result, what, place, allow_infinite)
    return result


def as_array(value: Any, what: str) -> NDArray[Any]:
    """`value` as an array of any type, without losing a mask on the way."""
    if isinstance(value, np.ma.MaskedArray | list | tuple):
        masked = _first_masked(value)
        if masked is not None:
            raise ModelError(f"{what} has a masked value{_position(masked)}. Fill it or drop it.")
    try:
        return np.asarray(value)
    except ValueError:
        raise ModelError(f"{what} is ragged: give all of its rows the same shape.") from None
    except TypeError as error:
        raise ModelError(f"{what} is a {type(value).__name__}, not an array: {error}") from None


def as_sparse_rows(matrix: Any, what: str) -> Any:
    """A float64 CSR copy of a two-dimensional sparse matrix, checked as by `as_floats`."""
    # Compressed rows take memory however few the entries, and each side meets an expression.
    check_entries((max(matrix.shape),), f"The longer side of {what[0].lower()}{what[1:]}")
    entries = matrix.tocoo()
    if entries.dtype.kind == "c":
        raise ModelError(f"{what} is complex. Give real numbers.")
    _check_finite(
        entries.data, what, lambda at: _position((entries.row[at[0]], entries.col[at[0]])), False
    )
    return entries.astype(np.float64).tocsr()


def as_count(value: Any, what: str) -> int:
    """A positive integer."""
    try:
        count = 0 if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = 0
    if count < 1:
        raise ModelError(f"{what} must be a positive integer, not {value!r}.")
    return count


def as_shape(size: Any, what: str) -> tuple[int, ...]:
    """The shape meant by a `size` argument: None, an integer or a tuple."""
    if size is None:
        return ()
    if isinstance(size, tuple | list):
        return tuple(as_count(length, f"each entry of {what}") for length in size)
    return (as_count(size, what),)


def broadcast(array: NDArray[Any], shape: tuple[int, ...], what: str) -> NDArray[Any]:
    """A copy of `array` with this shape."""
    try:
        return (array if array.shape == shape else np.broadcast_to(array, shape)).copy()
    except ValueError:
        raise ModelError(
            f"{what} has shape {array.shape}, which does not broadcast to the shape {shape}."
        ) from None


def _position(index: Sequence[int]) -> str:
    return f" at [{', '.join(map(str, index))}]" if len(index) else ""


def _first_masked(value: Any, depth: int = 0) -> tuple[int, ...] | None:
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.names or not np.ma.getmaskarray(value).any():
            return None
        return tuple(np.argwhere(np.ma.getmaskarray(value))[0].tolist())
    # The depth bound ends the search in a list that contains itself.
    if isinstance(value, list | tuple) and depth < 32 and not set(map(type, value)) <= {float, int}:
        for index, item in enumerate(value):
            found = _first_masked(item, depth + 1)
            if found is not None:
                return (index, *found)
    return None


def _from_objects(array: NDArray[Any], what: str, place: Place) -> Floats:
    result = np.empty(array.shape)
    for index, item in np.ndenumerate(array):
        if isinstance(item, np.ndarray) and item.ndim == 0:
            item = item[()]
        is_real = isinstance(item, numbers.Real | Decimal | np.bool_)
        if is_real and not isinstance(item, np.timedelta64):
            try:
                result[index] = float(item)
            except (OverflowError, ValueError):
                raise ModelError(f"{what} has a number no float holds{place(index)}.") from None
        elif item is None or type(item).__name__ in ("NAType", "NaTType"):
            result[index] = np.nan
        elif isinstance(item, str):
            raise ModelError(_text_among_numbers(array, what, place))
        else:
            raise ModelError(f"{what} must hold real numbers, but has {_kind(item)}{place(index)}.")
    return result


def looks_like_number(text: str) -> bool:
    """Whether this is a number as a spreadsheet may write one, and no date."""
    return bool(_WRITTEN_NUMBER.fullmatch(text.strip()) and not _DOTTED_DATE.match(text.strip()))


def _text_among_numbers(array: NDArray[Any], what: str, place: Place) -> str:
    """One stray cell makes pandas read a whole column as text, so look for that cell."""
    texts = [(at, str(item)) for at, item in np.ndenumerate(array) if isinstance(item, str)]
    odd = [(at, text) for at, text in texts if not _PLAIN_NUMBER.fullmatch(text.strip())]
    at, text = next((cell for cell in odd if not looks_like_number(cell[1])), (odd or texts)[0])
    if looks_like_number(text):
        remedy = (
            'Read a decimal comma with decimal="," and separated thousands with thousands= in '
            "pd.read_csv; strip any unit or sign of currency, and convert with pd.to_numeric."
        )
    elif len(odd) < array.size:
        remedy = (
            "Mend that cell. If it is a heading, pass over the lines above the header with "
            "skiprows=; if it stands for no value, name it in na_values= and fill it."
        )
    elif not array.ndim:
        remedy = "Give a number."
    else:
        remedy = "If it holds names or dates, make it the index with index_col= or leave it out."
    return f"{what} must hold real numbers, but has {_kind(text)}{place(at)}. {remedy}"


def _kind(item: object) -> str:
    if isinstance(item, str | bytes):
        return f"the text {str(item)[:40]!r}"
    if isinstance(item, numbers.Complex) and not isinstance(item, np.timedelta64):
        return f"the complex number {item}"
    return f"an object of type {type(item).__name__}"


def _check_finite(array: Floats, what: str, place: Place, allow_infinite: bool) -> None:
    good = ~np.isnan(array) if allow_infinite else np.isfinite(array)
    if not good.all():
        index = tuple(map(int, np.unravel_index(np.argmin(good), array.shape)))
        if np.isnan(array[index]):
            remedy = "Fill it or drop it."
            if allow_infinite:
                remedy = "None counts as missing: for no limit, write -np.inf or np.inf."
            raise ModelError(f"{what} has a missing value (NaN){place(index)}. {remedy}")
        raise ModelError(f"{what} has an infinite value{place(index)}. Give a finite number.")


MOST_THREADS = 1024


def _is_number(value: Any) -> bool:
    # The built-in types come first, since asking the abstract class is slow.
    return isinstance(value, (float, int, numbers.Real)) and not isinstance(value, bool)


def positive_number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    is_number = _is_number(value)
    if not (is_number and math.isfinite(value) and (value > 0 or (allow_zero and value == 0))):
        kind = "a finite number, zero or more" if allow_zero else "a finite positive number"
        raise ModelError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, *, most: int = 2**62) -> int:
    """A count from 1 to `most`; whole floats such as 1e6 are counts too."""
    is_number = _is_number(value)
    if not (is_number and 1 <= value <= most and value == int(value)):
        span = "1 or more" if most == 2**62 else f"from 1 to {most:,}"
        raise ModelError(f"{name} must be a whole number, {span}, not {value!r}.")
    return int(value)


def thread_count(threads: Any) -> int:
    """The count that kernels take, in which 0 stands for the default."""
    return 0 if threads is None else whole_number(threads, "threads", most=MOST_THREADS)


def as_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"rng must be None, a seed (an integer, zero or more) or a Generator, not {rng!r}."
        ) from error


@functools.lru_cache(maxsize=256)
def _seed_key(seed: int) -> int:
    """Seeding outlasts a small batch, and calls on common draws repeat their seed."""
    return int(np.random.PCG64(seed).random_raw())


def root_key(rng: Any) -> int:
    """The 64-bit key from which all of one call's draws are addressed."""
    if rng is None:
        return secrets.randbits(64)
    if type(rng) is int and rng >= 0:
        return _seed_key(rng)
    if type(rng) is np.random.Generator and type(rng.bit_generator) is np.random.PCG64:
        # The very same draw, without the checks of `integers`.
        return int(rng.bit_generator.random_raw())
    return int(as_generator(rng).integers(2**64, dtype=np.uint64))
