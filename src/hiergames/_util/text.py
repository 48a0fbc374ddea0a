"""Users' text, made safe to show."""

from __future__ import annotations

import re
from collections.abc import Iterable

# What a terminal obeys, what XML cannot hold, and what reorders or breaks a line.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """`text` with each control character spelled out, as `repr` would."""
    if text.isprintable():
        return text
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def listing(names: Iterable[str], most: int = 6) -> str:
    shown = list(names)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def shortened(text: str, most: int) -> str:
    """`text`, printable, with its middle left out if it is longer than `most`."""
    text, half = printable(text), (most - 3) // 2
    return text if len(text) <= most else f"{text[:half]}...{text[-half:]}"
