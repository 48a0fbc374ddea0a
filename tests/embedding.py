"""What the tests of the C library share: compilers, and games to export."""

import ctypes
import os
import shutil
import subprocess
from pathlib import Path

import c_library
import numpy as np
import pytest
from c_library import OK
from scipy import stats

import hiergames as hg

SANITIZERS = os.environ.get("HIERGAMES_TEST_SANITIZERS")


def unavailable(reason):
    if os.environ.get("HIERGAMES_TEST_ALL_TOOLS"):
        pytest.fail(reason)
    pytest.skip(reason)


def library_path():
    try:
        return Path(hg.get_library())
    except FileNotFoundError:
        unavailable("the C library comes with a wheel built on Linux; `make test` installs one")


def run(*command, cwd=None, **variables):
    """The output of a command that must succeed."""
    if shutil.which(command[0]) is None:
        unavailable(f"{command[0]} is not installed")
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    environment |= {"ASAN_OPTIONS": "detect_leaks=1:allocator_may_return_null=1", **variables}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True,
        timeout=600,
    )  # fmt: skip
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def sanitizer_flags():
    return [f"-fsanitize={SANITIZERS}", "-g"] if SANITIZERS else []


def build(folder, compiler, *arguments, name="program"):
    library = library_path()
    linking = [library, f"-Wl,-rpath,{library.parent}", "-lm", *sanitizer_flags()]
    run(compiler, "-I", hg.get_include(), *arguments, *linking, "-o", name, cwd=folder)
    return folder / name


def load_status(data):
    library, handle = ctypes.CDLL(library_path()), ctypes.c_void_p()
    status = library.hg_game_load_bytes(ctypes.byref(handle), data, ctypes.c_size_t(len(data)))
    assert bool(handle) == (status == OK)
    library.hg_game_free(handle)
    return status


class Loaded(c_library.Loaded):
    def __init__(self, path):
        self.handle = None
        library_path()
        super().__init__(path)


def stackelberg():
    """Its equilibrium is x = (level - cost) / (2.5 slope), while the followers produce."""
    game = hg.Game()
    level, slope = game.parameter("level", 10.0), game.parameter("slope", 1.0)
    cost = game.parameter("cost", [[1.0, 2.0, 3.0]])[0]
    shock = game.random("shock", stats.uniform(-1, 2))
    x, y = game.leaders("x", 3, lower=0), game.followers("y", 3, lower=0)
    price = level * (1 + shock / 10) - slope * (x + y)
    game.maximize(y, price * y)
    game.maximize(x, (price - cost / 2) * x - slope * x**2 / 8)
    return game


def stackelberg_answer(level=10.0, slope=1.0, cost=(1.0, 2.0, 3.0)):
    return np.maximum(level - np.array(cost), 0) / (2.5 * slope)


def assorted():
    """A game with every kind of follower block, random input and leader constraint."""
    game = hg.Game()
    k = game.parameter("k", [1.0, 2.0])
    a = game.random("a", stats.norm(4, 0.3))
    b = game.random("b", stats.binom(3, 0.4))
    c = game.scenarios("c", [[1.0, 0.2], [1.5, 0.1], [0.8, 0.4]], weights=[1, 2, 3])
    x, z = game.leaders("x", 2, lower=0, upper=3), game.leader("z", 4, lower=-2, upper=2)
    fixed, moving = game.followers("fixed", 3, lower=0), game.followers("moving", 3, lower=0)
    dense, curved = game.follower("dense", 3, lower=0), game.follower("curved", 2, lower=0)
    held = game.follower("held", lower=0, upper=1 + x[0])
    game.maximize(fixed, (a - x.sum() - fixed.sum()) * fixed - fixed**2)
    game.maximize(moving, (a - x[0] - c[0] * moving.sum()) * moving - (1 + b) * moving**2)
    matrix = np.array([[3.0, 1, -1], [0, 2, 1], [1, -1, 4]])
    game.vi(dense, matrix @ dense + np.stack([x[0] - a, 1 - b, z[0] - c[1]]))
    game.minimize(curved, (np.exp(curved) - (a + x) * curved).sum() + curved[0] * curved[1] / 4)
    game.minimize(held, (held - a / 2) ** 2)
    crowd = fixed.sum() + moving.sum() + dense.sum() + curved.sum() + held
    game.minimize(x, k * x**2 + (crowd / 10 - a) * x + np.log1p(x), risk=hg.CVaR(0.8, 0.5))
    game.minimize(z, ((z - c[0]) ** 2).sum() + np.tanh(z[0] / 4) * x[1] + np.maximum(z[1], b) / 9)
    game.constrain(z, np.linalg.norm(z[:2]) <= 1)
    game.constrain(z, np.array([[1.0, 1], [1, -2]]) @ z[2:] <= 1)
    game.constrain(x, hg.expect(x.sum() + c[1]) <= 2, shared=True)
    return game


def tabulated():
    """Its input has no native sampler, and its followers are coupled in a long chain."""
    game = hg.Game()
    w = game.random("w", stats.gamma(3.0))
    x, y = game.leader("x", lower=0), game.follower("y", 70, lower=0)
    padded = np.concatenate([[0], y, [0]])
    game.vi(y, 3 * y - padded[2:] - padded[:-2] / 2 + x - w * np.linspace(0, 2, 70))
    game.minimize(x, (x - w - 100) ** 2 + y.sum() / 70)
    return game


def crowded():
    """Its Jacobian is sparse, it sums a table, and its leaders are paid a price that could jump."""
    game = hg.Game()
    demand = game.scenarios("demand", [90.0, 100, 120])
    x, y = game.leaders("x", 60, lower=0), game.follower("y", 2, lower=0)
    game.minimize(y, [1, 2] @ y**2)
    price = game.constrain(y, y.sum() + x.sum() == demand)
    game.maximize(x, price * x - np.linspace(20, 40, 60) * x**2)
    return game
