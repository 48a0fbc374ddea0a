"""Compare the installed, threaded build with one made without OpenMP, bit for bit.

Usage: python tests/packaging/same_bits.py FOLDER, where FOLDER holds the serial build.
"""

import json
import os
import subprocess
import sys

import numpy as np
from scipy import stats


def market(hg, curvature):
    game = hg.Game()
    demand = game.random("demand", stats.lognorm(0.2, scale=35))
    x = game.leaders("x", 5, lower=0)
    y = game.followers("y", 4, lower=0, upper=np.linspace(0.1, 0.6, 4))
    price = demand - 7 * (x.sum() + y.sum())
    game.maximize(x, price * x - np.linspace(5, 100, 5) * x**2 / 2)
    game.maximize(y, price * y - 25 * y**2 - curvature * y**4)
    return game


def report():
    import hiergames as hg
    from hiergames._kernels import machine

    answers = {}
    for curvature in (0, 3):
        game = market(hg, curvature)
        point = {"x": np.full(5, 0.3)}
        gradient = hg.pseudo_gradient(game, point, samples=200_000, rng=1, threads=2)
        answers[f"gradient, curvature {curvature}"] = gradient["x"].tobytes().hex()
        for method in ("auto", "vr-spp", "sg"):
            result = hg.solve(game, method, rtol=None, max_samples=100_000, rng=1, threads=2)
            answers[f"{method}, curvature {curvature}"] = result["x"].tobytes().hex()
    with open(machine.__file__, "rb") as module:
        binary = module.read()
    print(json.dumps({"openmp": b"omp_get_max_threads" in binary, "answers": answers}))


def ask(path):
    command = [sys.executable, __file__, "--report"]
    return json.loads(subprocess.check_output(command, env={**os.environ, "PYTHONPATH": path}))


def main(serial_folder):
    threaded, serial = ask(""), ask(serial_folder)
    if not threaded["openmp"] or serial["openmp"]:
        sys.exit("Expected OpenMP in the installed build, and none in the other.")
    differing = [key for key, bits in threaded["answers"].items() if serial["answers"][key] != bits]
    if differing:
        sys.exit(f"The builds differ in: {'; '.join(differing)}")
    print(f"The builds agree bit for bit on {len(serial['answers'])} answers.")


if __name__ == "__main__":
    report() if sys.argv[1] == "--report" else main(sys.argv[1])
