"""The rule for labels. Every operator, function, bound, constraint and point goes through `meet`.

- If either axis is keyed, the other is put in its order, and the outcome is keyed. The left one
  leads if both are. Missing or extra labels are an error. A plain axis goes by position.
- If neither is keyed, position decides, with a warning if their labels disagree.
"""

from __future__ import annotations

import datetime
import difflib
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hiergames._model.labels.axis import Axis, Labels, Strength, quoted
from hiergames._util.errors import LabelWarning, ModelError, warn
from hiergames._util.text import listing

Order = NDArray[np.intp] | None  # The positions to take, unless they are right as they stand.
MOST_LISTED = 10

_TO_MATCH_BY_LABEL = (
    "To match by label, declare the variable with a pandas Index in place of its count or size, "
    "and let it meet the data first; or sort one side, as in b.loc[a.index]. If position is "
    "meant, pass .to_numpy()."
)


def meet(axes: Sequence[Axis | None], what: str) -> tuple[Axis | None, list[Order]]:
    """The labels of the outcome, and how to reorder each of `axes`."""
    labelled = [axis for axis in axes if axis is not None]
    keyed = next((axis for axis in labelled if axis.is_keyed), None)
    if keyed is not None:
        return keyed, [None if a is None else order_of(a, keyed, what) for a in axes]
    labelled = [axis.used_whole() for axis in labelled]
    # An axis of one entry is broadcast, and leaves the labels to the longer one.
    lead = max(labelled, key=lambda axis: (len(axis) > 1, axis.strength), default=None)
    for axis in labelled:
        assert lead is not None
        if axis is not lead and axis.strength > Strength.NAMED:
            lead = _by_position(lead, axis, what)
    return lead, [None] * len(axes)


def reconcile(
    labels: Sequence[Labels], subscripts: Sequence[Sequence[Hashable]], what: str
) -> tuple[dict[Hashable, Axis | None], list[dict[int, NDArray[np.intp]]]]:
    """Let the axes with equal subscripts meet, as those of `np.einsum` do.

    Returns the labels of each subscript, and for each operand the axes to reorder.
    """
    places: dict[Hashable, list[tuple[int, int, Axis]]] = {}
    for operand, (axes, letters) in enumerate(zip(labels, subscripts, strict=True)):
        for position, axis in enumerate(axes or ()):
            if axis is not None:
                places.setdefault(letters[position], []).append((operand, position, axis))
    outcome: dict[Hashable, Axis | None] = {}
    orders: list[dict[int, NDArray[np.intp]]] = [{} for _ in labels]
    for letter, found in places.items():
        try:
            outcome[letter], wanted = meet([axis for _, _, axis in found], what)
        except ModelError as error:
            raise ModelError(f"{error}{_hint_on_axes(letter, places)}") from None
        for (operand, position, _), order in zip(found, wanted, strict=True):
            if order is not None:
                orders[operand][position] = order
    if len(places) > 1:
        _warn_of_swapped_names(places, what)
    return outcome, orders


def order_of(axis: Axis, keyed: Axis, what: str) -> Order:
    """The positions in `axis` of the labels of `keyed`."""
    if axis is keyed or axis.strength is Strength.NAMED:
        return None
    if axis.doubt:
        warn(axis.doubt, LabelWarning)
    if axis.agrees_with(keyed):
        return None
    order = list(map(axis.positions.get, keyed.values))
    if len(axis) != len(keyed) or None in order:
        raise ModelError(_mismatch(axis, keyed, what))
    return np.array(order, dtype=np.intp)


def disagreement(a: Axis, b: Axis, what: str) -> str:
    """The warning for two axes that are paired by position; empty if their labels agree."""
    if a.agrees_with(b) or (len(a) != len(b) and 1 not in (len(a), len(b))):
        return ""  # Lengths that do not broadcast are refused where the work is done.
    for k in range(max(len(a), len(b))):
        mine, theirs = quoted(a.values[k % len(a)]), quoted(b.values[k % len(b)])
        if mine != theirs:
            return (
                f"{what}: labels disagree, and entries are paired by position. At position {k}, "
                f"{mine} meets {theirs}. {_TO_MATCH_BY_LABEL}"
            )
    return ""


def _by_position(lead: Axis, other: Axis, what: str) -> Axis:
    message = disagreement(lead, other, what)
    if message and min(lead.strength, other.strength) >= Strength.LABELLED:
        warn(message, LabelWarning)
        return lead
    # Numbers count as labels only if a keyed axis comes to rely on them.
    doubt = message if len(lead) == len(other) and lead.strength is other.strength else ""
    doubt = lead.doubt or other.doubt or doubt
    return lead if doubt == lead.doubt else replace(lead, doubt=doubt)


def _mismatch(axis: Axis, keyed: Axis, what: str) -> str:
    missing = [label for label in keyed.values if label not in axis.positions]
    extra = [label for label in axis.positions if label not in keyed.positions]
    name = f" {keyed.title!r}" if keyed.title else ""
    parts = [f"{what}: the labels do not match those of the keyed axis{name}."]
    for heading, labels in (("Missing", missing), ("Extra", extra), ("Repeated", axis.repeated())):
        if labels:
            parts.append(f"{heading}: {listing(map(quoted, labels), MOST_LISTED)}.")
    return " ".join([*parts, _remedy(axis, keyed, missing, extra)])


def _remedy(axis: Axis, keyed: Axis, missing: list[Any], extra: list[Any]) -> str:
    left_out = axis.columns.left_out if axis.columns else {}
    for label in missing:
        if label in left_out:
            return left_out[label]
    if any(str(label).startswith("Unnamed: ") for label in extra):
        return "An unnamed column is usually the index: read the file with index_col=0."
    if not axis.is_unique:
        return "Merge the repeated rows; or, to look up an entry for each row, write e.at(series)."
    if missing and extra:
        if axis.strength is Strength.NUMBERED and _kind(missing[0]) != "numbers":
            return "Set the index with index_col= or .set_index(); or pass .to_numpy()."
        if _kind(missing[0]) != _kind(extra[0]):
            return f"Some are {_kind(missing[0])} and some {_kind(extra[0])}: give both one type."
    # Beside its misspelling a label may be on both sides, as a region named by several plants is.
    for strays, known in ((extra, missing or keyed.values), (missing, axis.values)):
        spellings = {label.strip().lower(): label for label in known[:99] if type(label) is str}
        for label in strays[:MOST_LISTED]:
            cutoff = 0.6 if missing and extra else 0.9
            for near in difflib.get_close_matches(str(label).strip().lower(), spellings, 1, cutoff):
                return f"Is {quoted(label)} meant to be {quoted(spellings[near])}?"
    if axis.is_keyed and keyed.is_keyed and missing and extra:
        return "Convert one with .sum_by or .at; or, to pair by position, take np.asarray of one."
    return "Select with .loc[labels], or fill gaps with .reindex(labels, fill_value=0)."


def _kind(label: Any) -> str:
    if isinstance(label, datetime.date):
        return "dates"
    return "numbers" if isinstance(label, numbers.Number) else "text"


def _hint_on_axes(letter: Hashable, places: dict[Hashable, list[tuple[int, int, Axis]]]) -> str:
    """If the labels that failed to match are those of another axis, say so."""
    for operand, _, axis in places[letter]:
        for other, found in places.items():
            for holder, _, rival in found if other != letter else ():
                if holder != operand and axis.positions.keys() == rival.positions.keys():
                    return (
                        " They are the labels of another axis. Axes line up as in NumPy, from the "
                        "last: transpose, as in (e.T * series).T, or add an axis with [:, None]."
                    )
    return ""


def _warn_of_swapped_names(places: dict[Hashable, list[tuple[int, int, Axis]]], what: str) -> None:
    """Two axes may have the same labels, as "from" and "to" do, and differ only in their names."""
    pairs = {
        (found[0][2].title, axis.title)
        for found in places.values()
        for operand, _, axis in found
        if operand != found[0][0]
    }
    for first, second in sorted(pairs):
        if first and first < second and (second, first) in pairs:
            warn(
                f"{what}: the dimensions {first!r} and {second!r} stand in opposite orders, and "
                "axes line up by position. Transpose one side with .T.",
                LabelWarning,
            )
