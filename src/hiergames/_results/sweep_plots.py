"""The figure of a sweep: each variable or output against a parameter, or by named case."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from hiergames._model.spec import Floats
from hiergames._results import drawing
from hiergames._results.drawing import MOST_LINES, MOST_PANELS, TEXT, short
from hiergames._results.outline import Outline

if TYPE_CHECKING:
    from hiergames._api.sweep import Sweep
    from hiergames._results.result import Result

UNCONVERGED = {"marker": "x", "color": "red", "linestyle": "none", "markersize": 8, "zorder": 5}


def sweep_figure(sweep: Sweep, names: tuple[str, ...]) -> Any:
    results = list(sweep)
    if names:
        shown, note = results[0]._chosen(names), ""
    else:
        shown, note = drawing.first_panels(results[0]._layout, MOST_PANELS)
    figure, panels = drawing.new_figure(len(shown), width=5.6)
    for axes, outline in zip(panels, shown, strict=True):
        (_by_case if sweep._names else _by_parameter)(axes, sweep, outline)
    solved = sum(result.success for result in results)
    if solved < len(results) or not names:
        figure.suptitle(f"{solved} of {len(results)} converged{note}")
    return figure


def _by_parameter(axes: Any, sweep: Sweep, outline: Outline) -> None:
    grid = sweep._grid
    varied = [name for name, values in grid.items() if len(values) > 1] or list(grid)
    across = varied[-1] if varied else None
    # With no parameter to lay along the axis, the runs go there.
    along, runs = (grid[across], sweep._runs) if across else (list(range(len(sweep))), 1)
    is_numeric = all(np.ndim(value) == 0 for value in along)
    places = np.array(along if is_numeric else range(len(along)), dtype=float)
    order = np.argsort(places, kind="stable")
    curves = [
        [f"{name} = {_value(value)}" for name, value in zip(varied, values, strict=False)]
        for values in itertools.product(*(grid[name] for name in varied[:-1]))
    ]
    shape = len(curves), len(along), runs
    middle, low, high, is_short = _bands(list(sweep), outline, shape)
    labels, marks, names = outline.labels(), [], []
    crosses: list[tuple[Any, Any]] = []
    pairs = itertools.product(range(outline.size), range(len(curves)))
    for entry, curve in itertools.islice(pairs, MOST_LINES):
        at, bad = (curve, order, entry), is_short[curve, order]
        # The line joins only what converged.
        marks += axes.plot(places[order], np.where(bad, np.nan, middle[at]), "o-", markersize=3)
        color = marks[-1].get_color()
        axes.fill_between(places[order], low[at], high[at], ~bad, color=color, alpha=0.2, lw=0)
        names.append(", ".join([labels[entry]] * (outline.size > 1) + curves[curve]) or labels[0])
        crosses += zip(places[order][bad], middle[at][bad], strict=True)
    _annotate(axes, marks, names, outline.size * len(curves), crosses)
    if not (is_numeric and across):
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.ticklabel_format(axis="x", useOffset=False)
    suffix = "" if is_numeric else " (position in its list)"
    axes.set_xlabel(short(across) + suffix if across else "run", **TEXT)
    drawing.finish(axes, outline, "value, with 95% band")


def _by_case(axes: Any, sweep: Sweep, outline: Outline) -> None:
    bands = _bands(list(sweep), outline, (1, len(sweep._names), sweep._runs))
    middle, low, high = (band[0].T[:MOST_LINES] for band in bands[:3])
    bad = bands[3][0]
    marks, centres = drawing.bars(axes, middle, np.maximum(high - middle, middle - low).clip(0))
    for bars in marks:
        for bar in itertools.compress(bars, bad):
            bar.set(hatch="//", alpha=0.4)
    # A case that did not converge must not lend its look to the legend.
    marks = [bars[int(np.argmin(bad))] for bars in marks]
    crosses = list(zip(centres[:, bad].ravel(), middle[:, bad].ravel(), strict=True))
    _annotate(axes, marks, outline.labels()[: len(marks)], outline.size, crosses)
    drawing.label_ticks(axes, list(map(str, sweep._names)))
    axes.set_xlabel("case")
    drawing.finish(axes, outline, "value, with 95% interval")


def _annotate(
    axes: Any, marks: list[Any], names: list[str], total: int, crosses: list[tuple[Any, Any]]
) -> None:
    """Cross out what did not converge, on the horizontal axis if it has no value; add a legend."""
    title = f"first {len(marks)} of {total:,}" if total > len(marks) else ""
    if crosses:
        across, up = np.array(crosses).T
        is_known = np.isfinite(up)
        marks = [*marks, *axes.plot(across[is_known], up[is_known], **UNCONVERGED)]
        names = [*names, "not converged"]
        if not is_known.all():
            on_axis = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(across[~is_known], np.zeros((~is_known).sum()), **on_axis, **UNCONVERGED)
    if len(marks) > 1:
        drawing.add_legend(axes, marks, names, title)


def _bands(
    results: list[Result], outline: Outline, shape: tuple[int, int, int]
) -> tuple[Floats, Floats, Floats, Any]:
    """By curve, place and entry: the mean over runs, and the envelope of their intervals.

    The last says, by curve and place, whether a run did not converge.
    """
    numbers = np.full((2, len(results), outline.size), np.nan)
    for row, result in enumerate(results):
        if result.status != "failed":
            numbers[:, row] = result._numbers(outline)
    values, errors = numbers.reshape(2, *shape, outline.size)
    errors = np.where(np.isfinite(errors), errors, np.nan)
    with np.errstate(invalid="ignore"):
        middle = np.nansum(values, axis=2) / np.isfinite(values).sum(axis=2)
    is_short = np.reshape([not result.success for result in results], shape).any(axis=2)
    low, high = np.fmin.reduce(values - errors, axis=2), np.fmax.reduce(values + errors, axis=2)
    return middle, low, high, is_short


def _value(value: Any) -> str:
    return np.array2string(np.asarray(value), formatter={"all": "{:g}".format})
