"""`hg.expect` in leaders' objectives, against closed forms and SciPy on sums and integrals."""

import numpy as np
import pytest
from scipy import optimize, stats

import hiergames as hg

DEMANDS = np.array([6.0, 9.0, 14.0, 21.0])


def best(profit, low, high):
    grid = np.linspace(low, high, 2001)
    near, step = grid[np.argmax([profit(x) for x in grid])], grid[1] - grid[0]
    bounds = max(near - step, low), min(near + step, high)
    return optimize.minimize_scalar(lambda x: -profit(x), bounds=bounds, options={"xatol": 1e-9}).x


def fringe_market(demand_of, count=None):
    """A fringe with marginal cost 5 + y enters when demand is high, so the price has a kink."""
    game = hg.Game()
    demand = demand_of(game)
    x = game.leaders("x", count, lower=0) if count else game.leader("x", lower=0, upper=12)
    y = game.follower("y", lower=0)
    price = demand - x.sum() - y
    game.vi(y, 5 + y - price)
    return game, x, price


def prices(demand, total):
    return demand - total - np.maximum(demand - total - 5, 0) / 2


def table(game):
    return game.scenarios("demand", DEMANDS)


def uniform(game):
    return game.random("demand", stats.uniform(6, 15))


GRID = 6 + 15 * (np.arange(4000) + 0.5) / 4000
LAWS = pytest.mark.parametrize(("law", "outcomes"), [(table, DEMANDS), (uniform, GRID)])
OBJECTIVES = {
    "variance": lambda E, p, x: p * x - 0.05 * E((p * x - E(p * x)) ** 2),
    "deviation": lambda E, p, x: p * x - 0.8 * np.sqrt(E((p * x - E(p * x)) ** 2)),
    "shortfall": lambda E, p, x: p * x - np.maximum(E(p * x) - p * x, 0),
    "logarithm": lambda E, p, x: 2 * x + 9 * np.log(E(np.exp(p / 4)) - 0.2),
    "forward": lambda E, p, x: p * x + 3 * (E(p) - p) - 0.02 * (p * x + 3 * (E(p) - p)) ** 2,
}


@LAWS
@pytest.mark.parametrize("name", OBJECTIVES)
def test_one_leader_anticipates_its_effect_on_a_mean(name, law, outcomes):
    def profit(x):
        return np.mean(OBJECTIVES[name](np.mean, prices(outcomes, x), x))

    game, x, price = fringe_market(law)
    game.maximize(x, objective := OBJECTIVES[name](hg.expect, price, x))
    result, exact = hg.solve(game, rng=0, rtol=1e-3), best(profit, 0, 12)
    assert result.success
    assert result[x] == pytest.approx(exact, rel=2e-3)
    assert result[objective] == pytest.approx(profit(exact), rel=3e-3)


def test_rivals_share_a_forward_price():
    sold, aversion = np.array([0.5, 2.0, 1.0]), np.array([0.01, 0.05, 0.1])

    def utilities(E, price, x):
        profit = price * (x - sold) + E(price) * sold
        return profit - aversion * (profit - E(profit)) ** 2

    def slopes(x):
        def mean(x):
            return utilities(lambda v: v.mean(0), prices(GRID[:, None], x.sum()), x).mean(0)

        return [(mean(x + step) - mean(x - step))[i] for i, step in enumerate(1e-3 * np.eye(3))]

    game, x, price = fringe_market(uniform, 3)
    game.maximize(x, utilities(hg.expect, price, x))
    result = hg.solve(game, rng=0, rtol=1e-3)
    assert result.success
    np.testing.assert_allclose(result[x], optimize.fsolve(slopes, [2, 2, 2]), atol=6e-3)


def test_a_mean_inside_a_tail_mean():
    def profit(x):
        gains = (prices(DEMANDS, x) * (x - 2)) + 2 * prices(DEMANDS, x).mean()
        return 0.5 * gains.mean() + 0.5 * np.sort(gains)[:2].mean()

    game, x, price = fringe_market(table)
    game.maximize(x, price * (x - 2) + 2 * hg.expect(price), risk=hg.CVaR(0.5, 0.5))
    result = hg.solve(game, rng=0)
    assert result.success
    assert result[x] == pytest.approx(best(profit, 0, 12), rel=3e-4)


@pytest.mark.parametrize("law", [stats.uniform(0, 2), stats.randint(0, 3)])
def test_the_check_compares_costs_with_the_mean_moved(law):
    """The cost depends on x through the mean alone, and has a shallow well beside the deep one."""
    game = hg.Game()
    x, w = game.leader("x", lower=-3, upper=3), game.random("w", law)
    mean = hg.expect(np.abs(w) * x)
    game.minimize(x, (mean**2 - 1) ** 2 + 0.3 * mean)
    shallow, deep = np.sort(np.roots([4, 0, -4, 0.3]).real)[[2, 0]]
    found = hg.verify(game, {"x": shallow}, rng=0)
    cost = np.poly1d([1, 0, -2, 0.3, 1])
    assert not found.is_equilibrium
    assert found.gains["x"] == pytest.approx(cost(shallow) - cost(deep), rel=1e-2)
    result = hg.solve(game, start={"x": 1.0}, rng=0)
    assert (result.success, result.check) == (True, "all")
    assert result[x] == pytest.approx(deep, rel=2e-4)
    assert hg.verify(game, result, rng=0).is_equilibrium


def test_a_simulator_may_take_a_mean():
    game, x, price = fringe_market(table)
    game.maximize(x, x * hg.external(np.sqrt, hg.expect(price**2)) - x**2)
    exact = best(lambda x: x * np.sqrt(np.mean(prices(DEMANDS, x) ** 2)) - x**2, 0, 12)
    assert hg.solve(game, rng=0)[x] == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize("method", ["auto", "vr-spp", "arspbr"])
def test_a_mean_in_closed_form_suits_every_method(method):
    game = hg.Game()
    x = game.leader("x", lower=0)
    profit = game.random("price", stats.norm(10, 1)) * x
    game.maximize(x, profit - x**2 / 2 - (profit - hg.expect(profit)) ** 2)
    assert hg.solve(game, method, rtol=1e-2, rng=0)[x] == pytest.approx(10 / 3, rel=2e-2)


def test_the_pseudo_gradient_passes_through_nested_means():
    def profit(x):
        return np.mean(OBJECTIVES["deviation"](np.mean, prices(GRID, x), x))

    game, x, price = fringe_market(uniform)
    game.maximize(x, OBJECTIVES["deviation"](hg.expect, price, x))
    slope = hg.pseudo_gradient(game, {"x": 8.0}, samples=2**18, rng=0)["x"]
    assert slope == pytest.approx((profit(7.999) - profit(8.001)) / 2e-3, rel=1e-2)


@pytest.mark.parametrize(
    "call",
    [
        lambda game, path: hg.export(game, path),
        lambda game, _: hg.solve(game, "arspbr"),
        lambda game, _: hg.resolvent(game, {"x": 1}, prox=1, steps=9),
        lambda game, _: hg.smoothed_gradient(game, {"x": 1}, radius=0.1, samples=9),
    ],
)
def test_calls_that_cannot_follow_a_mean_say_so(call, tmp_path):
    game, x, price = fringe_market(uniform)
    game.maximize(x, x * hg.expect(price) ** 2)
    with pytest.raises(hg.ModelError, match=r"hg\.expect in the objective of x"):
        call(game, tmp_path / "game")


def test_a_mean_of_a_price_that_jumps():
    """The price is 10 if demand exceeds x + 2, and 4 if not: its mean is 10 - 0.6 (x + 2 - 3)."""
    game = hg.Game()
    demand = game.random("demand", stats.uniform(3, 10))
    x = game.leader("x", lower=1, upper=10)
    y = game.follower("y", 2, lower=[-np.inf, 0], upper=[2, np.inf])
    game.minimize(y, y @ [4, 10])
    price = game.constrain(y, y.sum() + x == demand)
    game.maximize(x, game.output("worth", np.log(x * hg.expect(price))))
    result = hg.solve(game, rng=0)
    assert result.success
    assert result[x] == pytest.approx(10.6 / 1.2, rel=3e-4)
    assert result["worth"] == pytest.approx(np.log(10.6**2 / 2.4), rel=3e-4)
    with pytest.raises(hg.ModelError, match="in no leader's objective"):
        result[hg.expect(price**2)]
