"""Labels as JSON. Text and numbers stand as they are; any other label says what it is."""

from __future__ import annotations

import datetime
import math
import zoneinfo
from contextlib import suppress
from typing import Any

import numpy as np

from hiergames._io.container import require
from hiergames._model.labels.axis import Axis, Labels, Strength, at_least, labels_or_none
from hiergames._util.extras import optional_module
from hiergames._util.validation import is_pandas

_TIMES: dict[str, Any] = {
    "datetime": datetime.datetime,
    "date": datetime.date,
    "time": datetime.time,
}


def encode_labels(labels: Labels) -> list[Any]:
    return [
        None
        if axis is None
        else {
            "names": list(map(_encoded, axis.names)),
            "strength": axis.strength.name.lower(),
            "labels": list(map(_encoded, axis.values)),
        }
        for axis in at_least(Strength.NUMBERED, labels) or ()
    ]


def decode_labels(stored: list[Any], shape: tuple[int, ...]) -> Labels:
    require(len(stored) in (0, len(shape)))
    axes: list[Axis | None] = []
    for fields, length in zip(stored, shape, strict=False):
        axis = None
        if fields is not None:
            labels, names = (tuple(map(_decoded, fields[key])) for key in ("labels", "names"))
            axis = Axis(labels, Strength[fields["strength"].upper()], names)
            require(len(axis) == length and names and (axis.is_unique or not axis.is_keyed))
            require(len(names) == 1 or all(len(label) == len(names) for label in labels))
        axes.append(axis)
    return labels_or_none(axes)


def _encoded(label: Any) -> Any:
    if isinstance(label, np.generic) and label.dtype.kind in "biuf":
        label = label.item()
    if isinstance(label, float) and not math.isfinite(label):
        return {"kind": "float", "text": str(label)}
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return list(map(_encoded, label))
    stored: dict[str, Any] = {"kind": "text", "text": str(label)}
    kind = next((name for name, each in _TIMES.items() if isinstance(label, each)), None)
    if kind is not None and label == label:
        zone = getattr(label, "tzinfo", None)
        zone = getattr(zone, "key", None) or getattr(zone, "zone", None)
        stored = {"kind": kind, "text": label.isoformat(), "zone": zone}
    elif isinstance(label, datetime.timedelta):
        stored |= {"kind": "duration", "parts": [label.days, label.seconds, label.microseconds]}
    elif is_pandas(label, "Period"):
        stored |= {"kind": "period", "ordinal": label.ordinal, "frequency": label.freqstr}
    elif is_pandas(label, "Interval"):
        ends = [_encoded(label.left), _encoded(label.right)]
        stored |= {"kind": "interval", "ends": ends, "closed": label.closed}
    return stored


def _decoded(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(map(_decoded, stored))
    if not isinstance(stored, dict):
        return stored
    kind, text = stored["kind"], str(stored["text"])
    if kind in _TIMES:
        label = _TIMES[kind].fromisoformat(text)
        if kind == "datetime" and stored["zone"]:
            # Without a database of zones, the offset in the text still gives the instant.
            with suppress(zoneinfo.ZoneInfoNotFoundError, OSError):
                zoned = label.astimezone(zoneinfo.ZoneInfo(stored["zone"]))
                # Python takes the two readings of the hour that autumn repeats for equal.
                with suppress(ImportError):
                    return optional_module("pandas", "A time").Timestamp(zoned)
        return label
    if kind == "duration":
        return datetime.timedelta(*stored["parts"])
    if kind in ("period", "interval"):
        with suppress(ImportError):
            pandas = optional_module("pandas", "A period")
            if kind == "period":
                return pandas.Period(ordinal=stored["ordinal"], freq=stored["frequency"])
            return pandas.Interval(*map(_decoded, stored["ends"]), stored["closed"])
    return float(text) if kind == "float" else text
