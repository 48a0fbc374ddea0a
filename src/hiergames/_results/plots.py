"""Matplotlib figures of results and sweeps. No name is read as mathematics or as markup."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hiergames._model.spec import Floats
from hiergames._results.printing import HEADLINES
from hiergames._util.extras import optional_module

if TYPE_CHECKING:
    from hiergames._api.sweep import Sweep
    from hiergames._results.result import Outline, Result

MOST_PANELS, MOST_LINES, MOST_TICKS, LONGEST_NAME = 5, 10, 8, 40
TEXT = {"parse_math": False, "usetex": False}


def result_figure(result: Result) -> Any:
    shown = result._layout[:MOST_PANELS]
    figure, (first, *panels) = _figure(1 + len(shown))
    samples, residual = result.history["samples"], np.asarray(result.history["residual"], float)
    drawn = np.isfinite(residual) & (residual > 0) & (samples.astype(float) > 0)
    first.set(title="Convergence", xlabel="scenario evaluations", ylabel="residual")
    if drawn.any():
        first.loglog(samples[drawn], residual[drawn], marker="o", markersize=3)
        first.tick_params(which="minor", labelbottom=False)
    else:
        note = "The residual is zero." if (residual == 0).any() else "No step was recorded."
        first.text(0.5, 0.5, note, ha="center", transform=first.transAxes)
        first.set(xticks=[], yticks=[])
    for axes, variable in zip(panels, shown, strict=True):
        values, errors = result._numbers(variable)
        is_few, is_known = variable.size <= 40, np.isfinite(errors).all()
        axes.errorbar(
            np.arange(variable.size),
            values,
            np.where(np.isfinite(errors), errors, 0.0),
            fmt="o",
            markersize=4 if is_few else 1.5,
            capsize=4 * is_few,
        )
        ticks, labels = range(0, variable.size, -(-variable.size // MOST_TICKS)), variable.labels()
        axes.set_xticks(ticks, [labels[k][len(variable.name) :] for k in ticks], **TEXT)
        axes.set_xlim(-0.5, variable.size - 0.5)
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.set_ylabel("value, with 95% interval" if is_known else "value (error unknown)")
        axes.set_title(_title(variable), **TEXT)
    figure.suptitle(HEADLINES[result.status] + _omitted(len(result._layout) - len(shown)))
    return figure


def sweep_figure(sweep: Sweep) -> Any:
    grid, layout = sweep._grid, sweep[0]._layout
    varied = [name for name, values in grid.items() if len(values) > 1] or list(grid)
    across = varied[-1] if varied else None
    # With no parameter to lay along the axis, the runs go there.
    along, runs = (grid[across], sweep._runs) if across else (list(range(len(sweep))), 1)
    is_numeric = all(np.ndim(value) == 0 for value in along)
    places = np.array(along if is_numeric else range(len(along)), dtype=float)
    order = np.argsort(places, kind="stable")
    curves = [
        [f"{_short(name)} = {_value(value)}" for name, value in zip(varied, values, strict=False)]
        for values in itertools.product(*(grid[name] for name in varied[:-1]))
    ]
    shown = layout[: MOST_PANELS + 1]
    figure, panels = _figure(len(shown), width=5.6)
    for axes, variable in zip(panels, shown, strict=True):
        middle, low, high = _bands(sweep, variable, (len(curves), len(along), runs))
        labels, lines, names = variable.labels(), [], []
        pairs = itertools.product(range(variable.size), range(len(curves)))
        for entry, curve in itertools.islice(pairs, MOST_LINES):
            at = curve, order, entry
            (line,) = axes.plot(places[order], middle[at], marker="o", markersize=3)
            axes.fill_between(places[order], low[at], high[at], color=line.get_color(), alpha=0.2)
            lines.append(line)
            names.append(", ".join([_short(labels[entry]), *curves[curve]]))
        total = variable.size * len(curves)
        if total > 1:
            title = f"first {len(lines)} of {total:,}" if total > len(lines) else None
            style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
            # Labels are set afterwards, since a legend drops those that begin with an underscore.
            legend = axes.legend(lines, ["-"] * len(lines), title=title, frameon=False, **style)
            for text, name in zip(legend.get_texts(), names, strict=True):
                text.set(text=name, **TEXT)
        if not (is_numeric and across):
            axes.locator_params(axis="x", integer=True)
        suffix = "" if is_numeric else " (position in its list)"
        axes.set_xlabel(_short(across) + suffix if across else "run", **TEXT)
        axes.set_ylabel("value, with 95% band")
        axes.set_title(_title(variable), **TEXT)
    solved = sum(result.success for result in sweep)
    figure.suptitle(f"{solved} of {len(sweep)} converged" + _omitted(len(layout) - len(shown)))
    return figure


def _bands(sweep: Sweep, variable: Outline, shape: tuple[int, int, int]) -> tuple[Floats, ...]:
    """By curve, place and entry: the mean over runs, and the envelope of their intervals."""
    numbers = np.full((2, len(sweep), variable.size), math.nan)
    for row, result in enumerate(sweep):
        if result.status not in ("failed", "not_equilibrium"):
            numbers[:, row] = result._numbers(variable)
    values, errors = numbers.reshape(2, *shape, variable.size)
    errors = np.where(np.isfinite(errors), errors, math.nan)
    with np.errstate(invalid="ignore"):
        middle = np.nansum(values, axis=2) / np.isfinite(values).sum(axis=2)
    return middle, np.fmin.reduce(values - errors, axis=2), np.fmax.reduce(values + errors, axis=2)


def _figure(panels: int, width: float = 4.2) -> tuple[Any, list[Any]]:
    pyplot = optional_module("matplotlib.pyplot", "plot")
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = pyplot.figure(figsize=(width * columns, 3.2 * rows + 0.4), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]


def _title(variable: Outline) -> str:
    return f"{_short(variable.name)} ({'leader' if variable.is_leader else 'follower, mean'})"


def _short(name: str) -> str:
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}...{name[-half:]}"


def _value(value: Any) -> str:
    return _short(np.array2string(np.asarray(value), formatter={"all": "{:g}".format}))


def _omitted(count: int) -> str:
    return f" ({count} more variables are not shown)" if count else ""
