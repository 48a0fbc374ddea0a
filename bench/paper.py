"""The experiments of Cui and Shanbhag (arXiv 2104.07860): measured beside published.

Residuals are exact, and each run of a cell has an instance and draws of its own. The output is
Markdown; docs/paper.md explains it.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib import util
from pathlib import Path

import numpy as np
import paper_games as pg
import paper_study as study
from paper_games import Bilevel, Cournot
from paper_study import Budget

FULL, QUICK = Budget(20, 250_000, 40_000, 4_000_000), Budget(2, 100_000, 40_000, 1_000_000)
BINDING_CAP = 0.2
RADII = (0.2, 0.1, 0.01, 0.001, 0.0001)
RANGES = ((30, 40), (25, 45), (20, 50))

# A label, the case, and the published figures: SG and VR-SPP, then both with the constraint.
COURNOT_ROWS = [
    ("13 leaders, step 0.1, a in [33, 37]", Cournot(), (1.3e-2, 5.0e-4, 1.6e-2, 5.9e-4)),
    ("23 leaders", Cournot(23), (1.6e-2, 5.2e-4, 1.9e-2, 6.3e-4)),
    ("33 leaders", Cournot(33), (1.7e-2, 5.8e-4, 2.0e-2, 6.8e-4)),
    ("43 leaders", Cournot(43), (1.8e-2, 5.7e-4, 2.2e-2, 7.4e-4)),
    ("step 0.2", Cournot(step=0.2), (2.5e-2, 5.7e-4, 2.1e-2, 7.7e-4)),
    ("step 0.5", Cournot(step=0.5), (2.9e-2, 1.3e-3, 4.6e-2, 1.3e-3)),
    ("step 1", Cournot(step=1.0), (3.5e-2, 1.7e-3, 7.1e-2, 1.8e-3)),
    ("a in [30, 40]", Cournot(demand=RANGES[0]), (3.5e-2, 7.6e-4, 4.7e-2, 1.3e-4)),
    ("a in [25, 45]", Cournot(demand=RANGES[1]), (5.0e-2, 1.7e-3, 5.3e-2, 2.6e-3)),
    ("a in [20, 50]", Cournot(demand=RANGES[2]), (6.6e-2, 2.5e-3, 6.9e-2, 4.4e-3)),
]
# Published without and with relaxation.
BILEVEL_ROWS = [
    ("13 leaders, step 0.005, a in [33, 37]", Bilevel(), (6.8e-4, 4.8e-5)),
    ("23 leaders", Bilevel(23), (6.2e-4, 1.3e-4)),
    ("33 leaders", Bilevel(33), (6.4e-4, 4.8e-4)),
    ("43 leaders", Bilevel(43), (6.0e-4, 6.3e-4)),
    ("step 0.01", Bilevel(step=1e-2), (6.1e-4, 4.0e-5)),
    ("step 0.002", Bilevel(step=2e-3), (7.2e-4, 5.2e-5)),
    ("step 0.001", Bilevel(step=1e-3), (7.6e-4, 5.6e-5)),
    ("a in [30, 40]", Bilevel(a=RANGES[0]), (6.8e-4, 4.3e-5)),
    ("a in [25, 45]", Bilevel(a=RANGES[1]), (7.2e-4, 5.0e-5)),
    ("a in [20, 50]", Bilevel(a=RANGES[2]), (8.0e-4, 5.1e-5)),
]
# By leaders and radius: the published distances to the best response and to the equilibrium.
SMOOTHING_ROWS = {
    13: ((1.1e-3, 3.3e-4, 5.6e-5, 6.0e-5, 2.3e-5), (1.2e-3, 3.4e-4, 5.2e-5, 3.6e-5, 3.1e-5)),
    23: ((5.5e-1, 2.9e-4, 5.0e-5, 3.9e-5, 3.6e-5), (1.1e-1, 3.8e-4, 5.4e-5, 4.8e-5, 4.3e-5)),
    33: ((7.8e-1, 7.6e-3, 8.2e-5, 7.6e-5, 5.7e-5), (1.8e-1, 1.2e-3, 1.0e-4, 9.2e-5, 7.4e-5)),
}


def scientific(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e")


def row(*cells: str | float) -> str:
    return f"| {' | '.join(c if isinstance(c, str) else scientific(c) for c in cells)} |"


def heading(title: str, caption: str, *columns: str) -> Iterator[str]:
    yield from ("", f"## {title}", "", caption, "", row(*columns), "|---" * len(columns) + "|")


def cournot_table(budget: Budget, cap: float | None) -> Iterator[str]:
    title = "Table 1: the Cournot game" if cap is None else "Table 2: with expectation constraints"
    caption = f"Mean residual of {budget.runs} runs, after {budget.samples:,} samples each."
    yield from heading(title, caption, "Case", "SG", "Published", "VR-SPP", "Published")
    rows = [
        (label, replace(case, cap=cap), published[:2] if cap is None else published[2:])
        for label, case, published in COURNOT_ROWS
    ]
    if cap is not None:
        rows.append((f"a cap of {BINDING_CAP}, which binds", Cournot(cap=BINDING_CAP), ("", "")))
        rows.append(("the same, default settings", Cournot(step=None, cap=BINDING_CAP), ("", "")))
    for label, case, published in rows:
        sg, vrspp = (study.cournot_cell(case, method, budget) for method in ("SG", "VR-SPP"))
        yield row(label, sg, published[0], vrspp, published[1])


def bilevel_table(budget: Budget) -> Iterator[str]:
    caption = (
        f"Mean residual of {budget.runs} runs, after {budget.updates:,} updates each "
        f"({pg.evaluations(budget.updates):,} evaluations), with proximal weight 1. "
        "Medians are in brackets."
    )
    columns = "Case", "No relaxation", "Published", "Relaxed", "Published"
    yield from heading("Table 3: the bilevel game", caption, *columns)
    for label, case, published in BILEVEL_ROWS:
        plain, relaxed = (study.bilevel_residuals(case, on, budget) for on in (False, True))
        both = f"{scientific(relaxed.mean())} ({scientific(np.median(relaxed))})"
        yield row(label, plain.mean(), published[0], both, published[1])
    share = study.unstable_share(Bilevel(step=0.01), budget)
    yield ""
    yield f"At step 0.01, step times curvature exceeds 2 in {share:.0%} of the 13-leader instances."


def smoothing_table(budget: Budget) -> Iterator[str]:
    caption = (
        f"Mean distances in the true game by radius, over {budget.runs} runs of "
        f"{budget.smoothing_samples:,} evaluations."
    )
    yield from heading("Table 4: smoothing", caption, "Leaders", "Distance", *map(str, RADII))
    for leaders, published in SMOOTHING_ROWS.items():
        ends = [
            study.smoothed_ends(Bilevel(leaders, radius=r, has_kink=False), budget) for r in RADII
        ]
        measured = np.transpose([study.true_game_errors(end) for end in ends])
        for k, name in enumerate(("to the best response", "to the equilibrium")):
            yield row(str(leaders), name, *measured[k])
            yield row("", "published", *published[k])
    ends = [study.smoothed_ends(Bilevel(radius=radius), budget) for radius in RADII]
    exact = [
        [(data, pg.smoothed_equilibrium(data, radius)) for data, _ in end]
        for radius, end in zip(RADII, ends, strict=True)
    ]
    yield row("13, with kinks", "to the equilibrium", *(study.true_game_errors(e)[1] for e in ends))
    yield row("", "of the exact smoothed one", *(study.true_game_errors(e)[1] for e in exact))


def rates_table(budget: Budget) -> Iterator[str]:
    caption = "Slopes are fitted on logarithmic axes, over the later part of the runs."
    yield from heading("Rates", caption, "Quantity", "Fitted", "Expected")
    sg, vrspp = (study.cournot_trace(Cournot(), name, budget) for name in ("SG", "VR-SPP"))
    plain, relaxed = (study.bilevel_trace(Bilevel(), choice, budget) for choice in (False, True))
    distances = [
        study.true_game_errors(study.smoothed_ends(Bilevel(radius=r), budget))[1] for r in RADII
    ]
    for name, value, expected in (
        ("SG: slope of the residual in samples", sg.slope(), "-0.25"),
        ("VR-SPP: slope of the residual in samples", vrspp.slope(), "-0.5"),
        ("VR-SPP: factor on the squared distance, per chain", study.geometric_rate(budget), "0.91"),
        (
            "VR-SPP, cubic chains: slope of the squared residual in k",
            study.polynomial_rate(budget),
            "-1 or steeper",
        ),
        ("ZSOL: factor on the squared error, per step", study.response_rate(budget), "0.67"),
        ("ARSPBR, no relaxation: slope of the residual in samples", plain.slope(0.25), "negative"),
        ("ARSPBR, relaxed: slope of the residual in samples", relaxed.slope(0.25), "negative"),
        (
            "Slope of the distance to the equilibrium in the radius",
            study.fitted_slope(np.log(RADII), np.log(distances)),
            "1",
        ),
    ):
        yield row(name, f"{value:.2f}", expected)


def draw_trajectories(budget: Budget, path: Path) -> None:
    """The line is the mean of the runs, and the band runs from the least to the greatest."""
    from matplotlib.figure import Figure

    wide = Cournot(demand=RANGES[2])
    panels = {
        title: {name: study.cournot_trace(case, name, budget) for name in ("SG", "VR-SPP")}
        for title, case in (("Cournot, a in [33, 37]", Cournot()), ("Cournot, a in [20, 50]", wide))
    }
    panels[f"Bilevel, step {pg.STABLE_STEP}"] = {
        name: study.bilevel_trace(Bilevel(), relaxed, budget)
        for name, relaxed in (("no relaxation", False), ("relaxed", True))
    }
    panels[f"Bilevel, step {pg.STABLE_STEP}, relaxed"] = {
        f"radius {radius}": study.bilevel_trace(Bilevel(radius=radius), True, budget)
        for radius in (0.01, 0.1, 0.2)
    }
    figure = Figure(figsize=(8, 6), layout="constrained")
    for axes, (title, traces) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        for name, (grid, errors) in traces.items():
            axes.loglog(grid, errors.mean(axis=0), label=name)
            axes.fill_between(grid, errors.min(axis=0), errors.max(axis=0), alpha=0.2, linewidth=0)
        axes.set(title=title, xlabel="samples", ylabel="residual")
        axes.legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=80)


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog="bench/run.py paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few short runs: about a minute")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write the tables and the figure")
    options = parser.parse_args(argv)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    budget, began, lines = QUICK if options.quick else FULL, time.process_time(), []
    for table in (
        cournot_table(budget, None),
        cournot_table(budget, 5.0),
        bilevel_table(budget),
        smoothing_table(budget),
        rates_table(budget),
    ):
        for line in table:
            print(line, flush=True)
            lines.append(line)
    print()
    if not options.out:
        print("Give --out DIR for the trajectory figure.")
    else:
        (options.out / "paper_tables.md").write_text("\n".join(lines[1:]) + "\n", "utf-8")
        if util.find_spec("matplotlib"):
            draw_trajectories(budget, options.out / "paper_trajectories.png")
        else:
            print("The trajectory figure is skipped: Matplotlib is not installed.")
    print(f"{time.process_time() - began:.0f} s of processor time.")
