"""The default method from C and from Python on the entry game, and a year of hourly solves."""

from __future__ import annotations

import itertools
import runpy
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import earlier_release
import numpy as np
from c_library import OK, TOLERANCE, Loaded
from games import entry_game
from gradients import MARKET, check_gradient, on_fresh_draws
from measuring import in_new_process, installed, least_seconds
from solves import check
from warm_solves import warm_seconds
from yardsticks import numba_pair

import hiergames as hg

EXAMPLES = Path(__file__).resolve().parents[1] / "examples" / "embedding"
SOLVES = 20  # Timed together, since the work of each depends on its seed.


def warm_from_c(report: Any, repeats: int) -> None:
    """Each solve follows a change of the tax, and starts from the answer before it."""
    name, loaded = "hg_game_solve to 1e-5", Loaded.of(entry_game(MARKET))
    loaded.set(TOLERANCE, 1e-5)
    seeds, answers = itertools.count(), [loaded.start()]

    def solves() -> None:
        for tax in [0.5, 0.0] * (SOLVES // 2):
            loaded.set_parameter("tax", tax)
            status, answers[0] = loaded.solve(answers[0], next(seeds))
            assert status == OK

    solves()
    check(answers[0], 1e-5)
    if installed(report, name, "Numba"):
        peer = partial(on_fresh_draws, numba_pair(MARKET)[0], 200_000)
        check_gradient(peer(), 200_000)
        mine, theirs = least_seconds(solves, peer, repeats=repeats)
        report.ratio(name, mine / SOLVES, "Numba's 200,000 samples", theirs, 1)


def warm_from_python(report: Any, repeats: int) -> None:
    for game, rtol in ("entry", 1e-6), ("entry", 1e-4), ("kink", 1e-4):
        name = f"hg.solve of the {game} game to {rtol:.0e}".replace("e-0", "e-")
        if earlier_release.available(report, name):
            runners = in_new_process, earlier_release.in_earlier_release
            times = [[run(warm_seconds, game, rtol) for run in runners] for _ in range(repeats)]
            mine, theirs = np.min(times, axis=0)
            report.ratio(name, mine, earlier_release.NAME, theirs, 1)


def simulation(report: Any) -> None:
    name, library = "8,760 hourly solves in simulation.c", Path(hg.get_library())
    if not shutil.which("cc"):
        report.skip(name, "there is no C compiler")
        return
    with tempfile.TemporaryDirectory() as folder:
        market = runpy.run_path(str(EXAMPLES / "export_market.py"))["market"]()
        hg.export(market, Path(folder, "market.hgame"))
        flags = "-I", hg.get_include(), library, f"-Wl,-rpath,{library.parent}"
        subprocess.run(["cc", "-O2", EXAMPLES / "simulation.c", *flags], cwd=folder, check=True)
        output = subprocess.check_output([Path(folder, "a.out")], cwd=folder, text=True)
    report.figure(name, float(output.split()[-4]), "steps a second")


def run(report: Any, quick: bool) -> None:
    warm_from_c(report, 1 if quick else 10)
    warm_from_python(report, 1 if quick else 3)
    simulation(report)
