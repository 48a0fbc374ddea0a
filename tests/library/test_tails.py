"""What the C library makes of the inputs' tails: rare, costly events, and CVaR."""

import numpy as np
import pytest
from c_library import BUDGET, MAX_SAMPLES, OK
from embedding import Loaded
from scipy import stats

import hiergames as hg


def exported(game, folder):
    hg.export(game, folder / "game")
    return Loaded(folder / "game")


def outage(game, chance, name="outage", size=None):
    return game.random(name, stats.bernoulli(chance), size)


def rare_row(game, rows):
    return game.scenarios("rows", rows * (np.arange(rows) == rows // 3))


# Each has a mean of one.
EVENTS = {
    "an outage": lambda game: 1e4 * outage(game, 1e-4),
    "a far rarer one": lambda game: 1e9 * outage(game, 1e-9),
    "one of many": lambda game: 1e7 * (w := outage(game, 1e-7, size=70))[66] + 1e-9 * w.sum(),
    "two at once": lambda game: 1e8 * outage(game, 1e-4) * outage(game, 1e-4, "other"),
    "one with the other's absence": lambda game: (
        1e8 * outage(game, 1e-4) * (1 - outage(game, 1 - 1e-4, "other"))
    ),
    "a lower tail": lambda game: (
        np.maximum(-5 - game.random("w", stats.norm()), 0)
        / (stats.norm.pdf(5) - 5 * stats.norm.sf(5))
    ),
    "a row of a table": lambda game: rare_row(game, 30_000),
    "a rare row": lambda game: game.scenarios("rows", [0, 1e7, 0], [0.5, 1e-7, 0.5 - 1e-7]),
    "a rare value amid others": lambda game: (
        1e7
        * (
            1
            - (game.random("k", stats.rv_discrete(values=([0, 1, 2], [0.5, 1e-7, 0.5 - 1e-7]))) - 1)
            ** 2
        )
    ),
}


@pytest.mark.parametrize("event", EVENTS)
def test_a_missed_event_is_no_success(event, tmp_path):
    """The loss is a parameter, so the export knows nothing of it."""
    game = hg.Game()
    margin, x = game.random("margin", stats.norm(10, 0.1)), game.leader("x", lower=0)
    loss = game.parameter("loss", 0.0) * EVENTS[event](game)
    game.maximize(x, (margin - loss) * x - x**2 / 2)
    loaded = exported(game, tmp_path)
    loaded.set(MAX_SAMPLES, 2**17)
    status, found = loaded.vrspp(loaded.start())
    assert status == OK
    assert found[0] == pytest.approx(10, rel=2e-3)
    loaded.set_parameter("loss", 5)
    for seed in range(3):
        status, found = loaded.vrspp(loaded.start(), seed)
        assert status == BUDGET or found[0] == pytest.approx(5, rel=2e-3)
    loaded.set(MAX_SAMPLES, 2**24)
    for seed in range(3):
        status, found = loaded.solve(loaded.start(), seed)
        assert status in (OK, BUDGET) and abs(found - 5) <= loaded.error + 1e-9


def test_an_event_that_the_budget_can_meet_is_solved(tmp_path):
    game = hg.Game()
    x = game.leader("x", lower=0)
    game.maximize(x, (10 - 100 * outage(game, 0.05)) * x - x**2 / 2)
    loaded = exported(game, tmp_path)
    status, found = loaded.vrspp([10])
    assert status == OK
    assert found[0] == pytest.approx(5, rel=2e-3)


def test_gradient_far_in_a_tail(tmp_path):
    game = hg.Game()
    w, x = game.random("w", stats.norm()), game.leader("x")
    game.minimize(x, w * x + x**2 / 2, risk=hg.CVaR(0.999))
    loaded, exact = exported(game, tmp_path), 1 + stats.norm.pdf(stats.norm.ppf(0.999)) / 0.001
    status, gradient = loaded.pseudo_gradient([1], 2**20)
    assert status == OK
    assert gradient[0] == pytest.approx(exact, abs=0.04)
    assert hg.pseudo_gradient(game, {"x": 1}, samples=2**20, rng=0)["x"] == pytest.approx(
        exact, abs=0.04
    )


def test_each_leader_takes_its_own_part_of_an_atom(tmp_path):
    game, levels = hg.Game(), [0.85, None, 0.72, 0.99, 0.28]
    w = game.scenarios("w", np.arange(10.0))
    for k, level in enumerate(levels):
        x = game.leader(f"x{k}", 2, lower=0.5)
        game.minimize(x, (w * x + x**2 / 2).sum(), risk=level and hg.CVaR(level))
    tails = [1 - (level or 0) for level in levels]
    exact = [1 + np.clip(t - np.arange(10) / 10, 0, 0.1) @ np.arange(9, -1, -1) / t for t in tails]
    status, gradient = exported(game, tmp_path).pseudo_gradient(np.ones(10), 2**17)
    assert status == OK
    assert gradient == pytest.approx(np.repeat(exact, 2), abs=0.03)
