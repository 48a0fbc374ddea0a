"""`hg.coordinate` on games whose equilibria are known, and on games that must not succeed."""

import numpy as np
import pytest
from private_games import decisions, split
from scipy import optimize, stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg


def duel(first, second, size=None, **bounds):
    """Players x and y, from their costs as functions of the game, their own and the other's."""
    players = []
    for k, cost in enumerate([first, second]):
        game = hg.Game()
        both = game.leader("x", size, **bounds), game.leader("y", size, **bounds)
        game.minimize(both[k], cost(game, both[k], both[1 - k]))
        players.append(hg.Player(game, both[k]))
    return players


def assert_covers(result, **exact):
    assert result.success, result.message
    scale = max(np.abs(value).max() for value in exact.values())
    for name, value in exact.items():
        assert np.all(np.abs(result[name] - value) <= result.error(name) + 1e-7 * scale)
        assert np.all(result.error(name) <= 1e-3 * scale)


@pytest.mark.parametrize("data", [EntryGame.draw(5), KinkGame.draw(13)], ids=["entry", "kink"])
def test_the_benchmark_games(data):
    exact, result = data.equilibrium(), hg.coordinate(split(data), rng=0)
    assert_covers(result, **{f"x{i}": value for i, value in enumerate(exact)})
    assert np.array_equal(result.history["decisions"][-1], decisions(result, len(exact))[0])


def test_a_twin_across_a_kink_comes_back():
    """With the short steps of the copy that sits on the kink, it seemed not to settle."""
    data = KinkGame.draw(13)
    result = hg.coordinate(split(data), rng=9)
    values, errors = decisions(result, 13)
    assert result.success and (abs(values - data.equilibrium()) <= errors).all()


def test_a_seed_fixes_the_bits_and_the_result_is_an_ordinary_one(tmp_path):
    players = split(EntryGame.draw(2))
    first, other, again = (hg.coordinate(players, rng=seed, rtol=1e-2) for seed in (0, 1, 0))
    assert first["x0"] == again["x0"] != other["x0"]
    assert "x1" in str(first)
    first.save(tmp_path / "result")
    assert hg.load(tmp_path / "result").error("x1") == first.error("x1")


@pytest.mark.parametrize("start", [None, {"x": 1.004, "y": 1.004}])
def test_a_slow_direction_does_not_pass_for_rest(start):
    """A sweep removes only 3% of the error, so small moves hide a large one."""

    def cost(game, own, other):
        return (own - 0.98 * other - 0.02) ** 2

    assert_covers(hg.coordinate(duel(cost, cost), start=start, rng=0), x=1, y=1)


@pytest.mark.parametrize(("money", "quantity"), [(1e-6, 1e4), (1e7, 1e-3)])
def test_units_do_not_matter(money, quantity):
    def cost(game, own, other):
        demand = game.random("demand", stats.gamma(9))
        return money * ((own + other) / quantity - demand) * own / quantity

    assert_covers(hg.coordinate(duel(cost, cost, lower=0), rng=0), x=3 * quantity, y=3 * quantity)


def test_a_contest_that_is_undefined_at_zero():
    def cost(price):
        return lambda game, own, other: price * own - own / (own + other)

    assert_covers(hg.coordinate(duel(cost(1), cost(2), lower=0), rng=0), x=2 / 9, y=1 / 9)


def test_vectors_under_a_private_budget():
    def cost(game, own, other):
        game.constrain(own, (own**2).sum() + own[0] * own[1] <= 7)
        return ((own + other - [7, 11]) * own).sum()

    def conditions(z):
        x, price = z[:2], z[2]
        return [*(3 * x - [7, 11] + price * (2 * x + x[::-1])), x @ x + x[0] * x[1] - 7]

    exact = optimize.fsolve(conditions, [1, 2, 1])[:2]
    assert_covers(hg.coordinate(duel(cost, cost, 2, lower=0), rng=0), x=exact, y=exact)


def test_players_who_are_averse_to_risk():
    def firm(own, rival):
        game = hg.Game()
        x, y = game.leader(own, lower=0), game.leader(rival, lower=0)
        game.maximize(x, (game.scenarios("a", [8, 10, 14, 16]) - x - y) * x, risk=hg.CVaR(0.5))
        return hg.Player(game, x)

    assert_covers(hg.coordinate([firm("x", "y"), firm("y", "x")], rng=0), x=3, y=3)


def test_a_player_with_a_simulator():
    def simulated(game, own, other):
        demand = game.random("a", stats.uniform(10, 4))
        return hg.external(lambda a, x, y: (x + y - a) * x, demand, own, other)

    players = duel(simulated, lambda game, own, other: (own + other - 9) * own, lower=0)
    assert_covers(hg.coordinate(players, rng=0), x=5, y=2)


def test_a_rare_loss_that_responses_miss_is_caught_by_the_verdict():
    def exposed(game, own, other):
        return (own + other - 12 + 3e6 * game.random("outage", stats.bernoulli(1e-6))) * own

    players = duel(exposed, lambda game, own, other: (own + other - 12) * own, lower=0)
    assert_covers(hg.coordinate(players, rng=0), x=2, y=5)


def test_a_local_optimum_is_left_for_the_deviation_that_a_player_finds():
    def wells(game, own, other):
        return (own**2 - 1) ** 2 + 0.3 * own

    players = duel(wells, lambda game, own, other: (own - other) ** 2, lower=-3, upper=3)
    deep = np.roots([4, 0, -4, 0.3]).real.min()
    assert_covers(hg.coordinate(players, start={"x": 1, "y": 1}, rng=0), x=deep, y=deep)


@pytest.mark.parametrize(
    ("first", "second", "bound"),
    [
        (lambda g, x, y: (x - 2 * y) ** 2, lambda g, y, x: (y + 2 * x) ** 2, np.inf),
        (lambda g, x, y: (x - 3 * y) ** 2, lambda g, y, x: (y + 3 * x - 1) ** 2, 1),
        (lambda g, x, y: x * y, lambda g, y, x: -x * y, 1),
        (lambda g, x, y: (x - y) ** 2, lambda g, y, x: -((x - y) ** 2), 1),
    ],
    ids=["spiral", "cycle", "pennies", "chase"],
)
def test_best_responses_that_circle_are_no_success(first, second, bound):
    players = duel(first, second, lower=-bound, upper=bound)
    with pytest.warns(hg.ConvergenceWarning):
        result = hg.coordinate(players, start={"x": 0.5, "y": 0.2}, rng=0)
    assert not result.success


def test_a_callback_stops_the_run_and_so_does_the_clock():
    players = split(EntryGame.draw(2))
    result = hg.coordinate(players, rng=0, callback=lambda now: len(now.history["samples"]) == 3)
    assert (result.status, len(result.history["samples"])) == ("stopped", 3)
    with pytest.warns(hg.ConvergenceWarning, match="time ran out"):
        assert hg.coordinate(players, max_time=1e-300).status == "budget"
