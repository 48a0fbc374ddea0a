"""The figure of a result: a panel for each variable or output."""

from __future__ import annotations

import datetime
import itertools
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from hiergames._model.labels.axis import Axis, Strength, at_least, each_axis
from hiergames._results import drawing
from hiergames._results.drawing import MOST_LINES, MOST_PANELS, TEXT
from hiergames._results.outline import Outline
from hiergames._results.printing import HEADLINES
from hiergames._util.extras import optional_module

if TYPE_CHECKING:
    from hiergames._results.result import Result

LONG_AXIS, MOST_BARS, TICKS_ON_A_LINE = 16, 80, 8


def result_figure(result: Result, names: tuple[str, ...]) -> Any:
    if names:
        shown, note = result._chosen(names), ""
    else:
        shown, note = drawing.first_panels(result._layout, MOST_PANELS - 1)
    figure, panels = drawing.new_figure(len(shown) + (not names))
    if not names:
        _convergence(panels.pop(0), result)
    for axes, outline in zip(panels, shown, strict=True):
        _panel(axes, result, outline)
    if not (names and result.success):
        figure.suptitle(HEADLINES[result.status] + note)
    return figure


def _convergence(axes: Any, result: Result) -> None:
    samples = np.append(result.history["samples"], result.samples).astype(float)
    residual = np.append(result.history["residual"], result.residual).astype(float)
    drawn = np.isfinite(residual) & (residual > 0) & (samples > 0)
    axes.set(title="Convergence", xlabel="scenario evaluations", ylabel="residual")
    axes.spines[["top", "right"]].set_visible(False)
    if not drawn.any():
        axes.plot(samples, residual, marker="o", markersize=3)
        axes.set(xlim=(0, 1.1 * max(samples.max(), 1)), ylim=(-0.05, 1))
        return
    axes.loglog(samples[drawn], residual[drawn], marker="o", markersize=3)
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    # Whole decades, so that each axis has at least two numbers.
    for limit, values in ((axes.set_xlim, samples[drawn]), (axes.set_ylim, residual[drawn])):
        powers = np.log10(values)
        limit(10 ** np.floor(powers.min() - 0.05), 10 ** np.ceil(powers.max() + 0.05))


def _panel(axes: Any, result: Result, outline: Outline) -> None:
    shape = outline.shape or (1,)
    labels = each_axis(at_least(Strength.NUMBERED, outline.axes), len(shape))
    texts = outline.texts() or [[outline.name]]
    # An ordered axis runs across the page, or else the longest.
    across = max(range(len(shape)), key=lambda k: (_is_ordered(labels[k], shape[k]), shape[k], -k))
    others = [k for k in range(len(shape)) if k != across]
    series = [", ".join(at) for at in itertools.product(*(texts[k] for k in others))]
    spread = result._spread(outline)
    values, errors, low, high = (
        np.moveaxis(flat.reshape(shape), across, -1).reshape(-1, shape[across])[:MOST_LINES]
        for flat in (*result._numbers(outline), spread[1], spread[3])
    )
    varies = bool((high - low > 1e-12 * np.abs(values)).any())
    is_line = _is_ordered(labels[across], shape[across])
    if not varies:
        known = np.where(np.isfinite(errors), errors, 0.0)
        low, high = values - known, values + known
    if is_line:
        marks = _lines(axes, labels[across], texts[across], values, low, high)
    else:
        marks = _points(axes, values, low, high)
        drawing.label_ticks(axes, texts[across])
    if outline.shape:
        axis = labels[across]
        axes.set_xlabel("entry" if axis is None else drawing.short(axis.title), **TEXT)
    if len(series) > 1:
        title = ", ".join(filter(None, (axis.title for k in others if (axis := labels[k]))))
        if len(series) > len(marks):
            title = f"first {len(marks)} of {len(series):,}"
        drawing.add_legend(axes, marks, series[: len(marks)], title)
    interval = "value, with 95% interval" if np.isfinite(errors).all() else "value (error unknown)"
    drawing.finish(axes, outline, "mean, and 5% to 95% of scenarios" if varies else interval)


def _points(axes: Any, values: Any, low: Any, high: Any) -> list[Any]:
    """Bars, or dots if they are too many, with a stroke from `low` to `high`."""
    if values.size <= MOST_BARS:
        marks, centres = drawing.bars(axes, values, np.zeros_like(values))
        axes.vlines(centres.ravel(), low.ravel(), high.ravel(), color="black", linewidth=1)
        return marks
    places, marks = np.arange(values.shape[1]), []
    for middle, least, most in zip(values, low, high, strict=True):
        marks += axes.plot(places, middle, "o", markersize=2)
        axes.vlines(places, least, most, color=marks[-1].get_color(), linewidth=0.5, alpha=0.5)
    return marks


def _lines(
    axes: Any, axis: Axis | None, texts: list[str], values: Any, low: Any, high: Any
) -> list[Any]:
    places: Any = np.arange(len(texts))
    order = places
    if axis is not None and _is_scale(axis):
        places = np.array(axis.values)
        order = np.argsort(places, kind="stable")
    marks = []
    for middle, least, most in zip(values, low, high, strict=True):
        marks += axes.plot(places[order], middle[order])
        color = marks[-1].get_color()
        axes.fill_between(places[order], least[order], most[order], color=color, alpha=0.2, lw=0)
    axes.margins(x=0)
    if isinstance(places[0], datetime.date):
        dates, zone = (
            optional_module("matplotlib.dates", "plot"),
            getattr(places[0], "tzinfo", None),
        )
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=TICKS_ON_A_LINE)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    elif axis is not None and not _is_scale(axis):
        drawing.label_ticks(axes, texts, TICKS_ON_A_LINE)
    else:
        axes.locator_params(axis="x", integer=places.dtype.kind in "iu")
        axes.ticklabel_format(axis="x", useOffset=False)
    return marks


def _is_scale(axis: Axis) -> bool:
    return any(
        all(isinstance(label, kind) for label in axis.values)
        for kind in (numbers.Real, datetime.date)
    )


def _is_ordered(axis: Axis | None, length: int) -> bool:
    """Whether a line suits it: a long run of positions, numbers or times, parsed or not."""
    if length < LONG_AXIS:
        return False
    return axis is None or _is_scale(axis) or all(text[:1].isdigit() for text in axis.texts)
