"""Draw the README's figure: true error against work on the entry game, for three methods.

Usage: python bench/convergence.py docs/figures/convergence.png
"""

from __future__ import annotations

import sys

import numpy as np
from games import entry_game
from matplotlib.figure import Figure
from yardsticks import EntryGame

import hiergames as hg

METHODS = {"auto": "default", "vr-spp": "VR-SPP", "sg": "SG"}
BUDGETS, SEEDS = np.geomspace(2e4, 1e7, 10), range(20)


def main(path: str) -> None:
    market = EntryGame.draw()
    game, exact = entry_game(market), market.equilibrium()

    def error(method: str, budget: float, seed: int) -> float:
        result = hg.solve(game, method, rtol=None, max_samples=int(budget), rng=seed)
        return np.abs(result["x"] - exact).max() / exact.max()

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for method, label in METHODS.items():
        errors = [[error(method, budget, seed) for budget in BUDGETS] for seed in SEEDS]
        low, median, high = np.quantile(errors, [0.1, 0.5, 0.9], axis=0)
        axes.loglog(BUDGETS, median, label=label)
        axes.fill_between(BUDGETS, low, high, alpha=0.2)
    axes.set(xlabel="Budget of scenario evaluations", ylabel="Relative error")
    axes.set_title("Entry game: median of 20 runs, and 10% to 90%", size=10)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
