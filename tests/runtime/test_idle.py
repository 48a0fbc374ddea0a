"""Workspaces kept between kernel calls change no answer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import hiergames as hg
from hiergames._runtime import idle, session
from hiergames._util.validation import root_key

CALLS = [
    lambda game, x, **given: hg.reaction(game, {"x": x}, {"w": [3, 2, 4]}, **given)["y"],
    lambda game, x, **given: hg.pseudo_gradient(game, {"x": x}, samples=50, rng=1, **given)["x"],
    lambda game, x, **given: hg.smoothed_gradient(
        game, {"x": x}, radius=x / 10, samples=50, rng=2, **given
    )["x"],
    lambda game, x, **given: hg.resolvent(
        game, {"x": x}, prox=1, steps=9, step=0.01, batch=int(x), rng=3, **given
    )["x"],
]


def market():
    game = hg.Game()
    cap, w = game.parameter("cap", 5.0), game.random("w", stats.norm(3, 1), 3)
    x, y = game.leader("x", 3, lower=0, upper=cap), game.follower("y", 3, lower=0, upper=cap)
    game.vi(y, np.array([[3.0, 1, -1], [0, 2, 1], [1, -1, 4]]) @ y + x - cap * w)
    game.minimize(x, ((x - y) ** 2).sum())
    return game


def test_calls_in_any_order_and_at_once_agree_with_a_fresh_game():
    jobs = [(call, x, cap) for call in CALLS for x in (1.0, 2.0) for cap in (5, 1.5)]

    def run(game, k):
        call, x, cap = jobs[k]
        return call(game, x, parameters={"cap": cap}).tobytes()

    expected, game = [run(market(), k) for k in range(len(jobs))], market()
    order = np.random.default_rng(0).integers(len(jobs), size=100)
    assert [run(game, k) for k in order] == [expected[k] for k in order]
    with pytest.raises(hg.SolveError):
        CALLS[0](game, 1.0, parameters={"cap": -1})
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda k: run(game, k), order)) == [expected[k] for k in order]


@pytest.mark.parametrize(("room", "set_ups"), [(idle.MAX_IDLE_BYTES, 1), (100, 3)])
def test_a_workspace_is_set_up_once_unless_it_is_large(room, set_ups, monkeypatch):
    game, made, runner = market(), [], session.Runner
    monkeypatch.setattr(idle, "MAX_IDLE_BYTES", room)
    monkeypatch.setattr(session, "Runner", lambda *given: made.append(given[0]) or runner(*given))
    for cap in (5, 5, 4):
        CALLS[1](game, 1.0, parameters={"cap": cap})
    assert sum(program is made[-1] for program in made) == set_ups


@pytest.mark.parametrize("seed", [0, 7, 2**70])
def test_a_seed_stands_for_its_generator(seed):
    drawn = np.random.default_rng(seed).integers(2**64, dtype=np.uint64)
    assert root_key(seed) == root_key(np.random.default_rng(seed)) == drawn
