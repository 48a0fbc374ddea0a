"""What all figures share. No name is read as mathematics or as markup, or holds a control code."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hiergames._results.outline import Outline
from hiergames._util.extras import optional_module
from hiergames._util.text import shortened

MOST_PANELS, MOST_LINES, MOST_TICKS = 9, 10, 30
LONGEST_NAME, LONGEST_TICK = 40, 24
LETTERS_ACROSS = 44  # Of tick labels, side by side in one panel.
TEXT = {"parse_math": False, "usetex": False}


def new_figure(panels: int, width: float = 4.8) -> tuple[Any, list[Any]]:
    pyplot = optional_module("matplotlib.pyplot", "plot")
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    size = (max(width * columns, 6.4), 3.4 * rows + 0.4)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


def first_panels(layout: list[Outline], room: int) -> tuple[list[Outline], str]:
    """The quantities that fit, outputs before variables, and a note on the rest."""
    outputs = [outline.name for outline in layout if outline.is_output]
    variables = [outline.name for outline in layout if not outline.is_output]
    kept = {*[*variables[: max(room - len(outputs), room // 2)], *outputs][:room]}
    left = len(layout) - len(kept)
    note = f" ({left} more can be plotted by name)" if left else ""
    return [outline for outline in layout if outline.name in kept], note


def short(name: str) -> str:
    return shortened(name, LONGEST_NAME)


def finish(axes: Any, outline: Outline, ylabel: str) -> None:
    axes.set_title(f"{short(outline.name)} ({outline.level})", **TEXT)
    axes.set_ylabel(ylabel)
    low, high = axes.get_ylim()
    if high - low < 1e-3 * max(abs(low), abs(high)):
        # A quantity that barely moves is drawn flat, not as its last digits.
        middle = (low + high) / 2
        axes.set_ylim(middle - 0.05 * abs(middle), middle + 0.05 * abs(middle))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 7))
    axes.grid(axis="y", alpha=0.3)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def label_ticks(axes: Any, texts: Sequence[str], most: int = MOST_TICKS) -> None:
    """Names along the horizontal axis, thinned if they are many and slanted if they are long."""
    places = range(0, len(texts), -(-len(texts) // most))
    shown = [shortened(texts[k], LONGEST_TICK) for k in places]
    style: dict[str, Any] = {}
    if len(shown) * (max(map(len, shown)) + 1) > LETTERS_ACROSS:
        style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        style = {"rotation": 90, "fontsize": "small"} if len(shown) > 14 else style
    axes.set_xticks(places, shown, **style, **TEXT)
    room = 0.6 if len(texts) > 1 else 1.2
    axes.set_xlim(-room, len(texts) - 1 + room)


def add_legend(axes: Any, marks: list[Any], names: list[str], title: str = "") -> None:
    style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
    # Labels are set afterwards, since a legend drops those that begin with an underscore.
    legend = axes.legend(marks, ["-"] * len(marks), frameon=False, **style)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=short(name), **TEXT)
    legend.set_title(short(title) or None, {"size": "small"})
    legend.get_title().set(**TEXT)


def bars(axes: Any, values: Any, errors: Any) -> tuple[list[Any], Any]:
    """A group for each column, with a bar for each row. Returns the bars and their centres."""
    width = 0.8 / len(values)
    centres = np.arange(values.shape[1]) + (width * (np.arange(len(values)) + 0.5) - 0.4)[:, None]
    known = np.where(np.isfinite(errors), errors, 0.0)
    heights = np.where(np.isfinite(values), values, np.nan)
    drawn = [
        axes.bar(at, height, width, yerr=error, error_kw={"linewidth": 1})
        for at, height, error in zip(centres, heights, known, strict=True)
    ]
    return drawn, centres
