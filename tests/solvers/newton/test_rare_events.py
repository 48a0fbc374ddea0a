"""Events that no sample of the usual size contains, and that decide the answer."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats

import hiergames as hg
from hiergames._sampling.plan import Batch, Tail, strata

DEMAND = stats.norm(100, 10)
PENALTIES = np.where(np.arange(20) == 13, 1e5, 1)


def reserve(size=None, sign=1, penalty=1e5):
    """Lost load has probability 2e-5 at the answer."""
    game = hg.Game()
    demand = game.random("demand", DEMAND, size)
    x = game.leader("x", size, lower=0)
    lost = np.maximum(100 + sign * (demand - 100) - x, 0)
    game.minimize(x, np.sum((x - 140) ** 2 / 2 + penalty * lost))
    return game, lost


def best_reserve(penalty=1e5):
    return optimize.brentq(lambda x: x - 140 - penalty * DEMAND.sf(x), 100, 200, xtol=1e-12)


def disaster():
    game = hg.Game()
    hit, loss = (
        game.random("hit", stats.bernoulli(1e-5)),
        game.random("loss", stats.uniform(0, 2e6)),
    )
    x = game.leader("x", lower=0)
    game.minimize(
        x, (x - game.random("need", stats.uniform(9, 2))) ** 2 / 2 + hit * loss * np.exp(-x / 10)
    )
    return game, optimize.brentq(lambda x: x - 10 - np.exp(-x / 10), 0, 20)


def service_level():
    game, law = hg.Game(), stats.lognorm(1.5, scale=100)
    x = game.leader("x", lower=0)
    game.maximize(x, game.parameter("price", 1e4) * np.minimum(x, game.random("demand", law)) - x)
    return game, law.isf(1e-4)


def light_row():
    game, rows, weights = hg.Game(), np.array([1, 300, 2]), np.array([1, 2e-5, 1])
    x, slope = game.leader("x"), game.scenarios("slope", rows, weights)
    game.minimize(x, (slope * x - game.random("need", stats.uniform(9, 2))) ** 2)
    return game, 10 * (weights @ rows) / (weights @ rows**2)


def outlying_row():
    game, rows = hg.Game(), np.ones(10**6)
    rows[400_000] = 1000
    x = game.leader("x")
    game.minimize(x, (game.scenarios("slope", rows) * x - 1) ** 2)
    return game, rows.sum() / (rows @ rows)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "build",
    [
        *(disaster, service_level, light_row, outlying_row),
        lambda: (reserve()[0], best_reserve()),
        lambda: (reserve(sign=-1)[0], best_reserve()),
        lambda: (reserve(20, penalty=PENALTIES)[0], list(map(best_reserve, PENALTIES))),
    ],
)
def test_the_answer_takes_them_in(build, seed):
    game, exact = build()
    result = hg.solve(game, rng=seed, max_samples=5e7)
    assert result.success
    assert (np.abs(result["x"] - exact) <= result.error("x")).all()
    assert np.abs(result["x"] - exact).max() <= 1e-4 * np.max(exact)


@pytest.mark.filterwarnings("ignore::hiergames.ConvergenceWarning")
def test_an_event_of_several_inputs_is_no_false_success():
    game = hg.Game()
    demand, x = game.random("demand", stats.norm(25, 5), 4).sum(), game.leader("x", lower=0)
    game.minimize(x, (x - 145) ** 2 / 2 + 1e5 * np.maximum(demand - x, 0))
    result = hg.solve(game, rng=0, max_samples=10**7)
    exact = optimize.brentq(lambda x: x - 145 - 1e5 * DEMAND.sf(x), 100, 200)
    # Missing the event gives 145, which is 0.3 short.
    assert abs(result[x] - exact) <= result.error(x) < 1.5
    assert result[x] == pytest.approx(exact, abs=0.2)


def scarcity(penalty, margin, inputs=1):
    """Two firms are paid a premium on load beyond a margin. The map is nearly flat for long."""
    game, cost = hg.Game(), np.array([14.0, 17.0])
    load = game.random("load", stats.norm(60 / inputs, 10 / inputs**0.5), inputs).sum()
    x = game.leaders("x", 2, lower=0, upper=40)
    net = load - x.sum()
    game.maximize(x, (30 + 0.3 * net + penalty * np.maximum(net - margin, 0) - cost) * x - x**2)

    def slope(x):
        z = (60 - x.sum() - margin) / 10
        premium = 10 * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) - x * stats.norm.cdf(z)
        return 48 - 0.3 * (x.sum() + x) + penalty * premium - cost - 2 * x

    return game, slope


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("case", [(350, 70), (1200, 74), (460, 85), (460, 83, 8)])
def test_slopes_that_rest_on_few_draws(case, seed):
    game, slope = scarcity(*case)
    result = hg.solve(game, rtol=1e-2, rng=seed)
    exact = optimize.root(slope, result["x"])
    assert result.success and exact.success
    assert (np.abs(result["x"] - exact.x) <= result.error("x")).all()
    assert np.abs(result["x"] - exact.x).max() <= 1e-2 * exact.x.max()


def test_a_price_that_jumps_in_a_far_tail():
    game, law = hg.Game(), stats.norm(60, 10)
    x, y = game.leader("x", lower=0, upper=50), game.follower("y", upper=90)
    shed = game.follower("shed", lower=0)
    game.minimize([y, shed], y**2 / 5 + 2000 * shed)
    price = game.constrain([y, shed], y + shed + x == game.random("load", law))
    game.maximize(x, price * x - 0.6 * x**2)

    def loss(x):
        z = (30 + x) / 10
        excess = 10 * (stats.norm.pdf(z) - z * stats.norm.sf(z))
        return 0.6 * x**2 - x * (0.4 * (60 - x - excess) + stats.norm.sf(z) * (2000 - 36))

    exact = optimize.minimize_scalar(loss, bounds=(8, 20), options={"xatol": 1e-9}).x
    assert hg.solve(game, rtol=1e-3, rng=0)[x] == pytest.approx(exact, rel=1e-3)


def test_an_infinite_mean_is_no_success():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.random("loss", stats.pareto(0.9))) ** 2)
    with pytest.warns(hg.ConvergenceWarning):
        result = hg.solve(game, rng=0, max_samples=2 * 10**6)
    assert result.error(x) > result[x]


@pytest.mark.parametrize("method", ["vr-spp", "sg"])
def test_a_chain_that_has_missed_them_is_no_success(method):
    with pytest.warns(hg.ConvergenceWarning):
        result = hg.solve(reserve()[0], method, rng=0, max_samples=20_000)
    assert not result.success
    assert (
        abs(result["x"] - best_reserve())
        <= result.error("x")
        <= 2 * (best_reserve() - 140) + 2 * abs(result["x"] - 140)
    )


def test_means_and_verification_see_them():
    game, lost = reserve()
    result = hg.solve(game, rng=0)
    z = (result["x"] - 100) / 10
    assert result[lost] == pytest.approx(10 * (stats.norm.pdf(z) - z * stats.norm.sf(z)), rel=0.01)
    assert hg.verify(game, result, rng=0).is_equilibrium
    assert not hg.verify(game, {"x": 140}, rng=0).is_equilibrium


def test_sensitivities_see_them():
    game, best = service_level()
    slope = 1e-8 / stats.lognorm(1.5, scale=100).pdf(best)
    assert hg.solve(game, rng=0).sensitivity("x", "price") == pytest.approx(slope, rel=0.02)


def test_workers_draw_the_same_strata():
    game, _ = service_level()
    with ThreadPoolExecutor(2) as pool:
        assert hg.solve(game, rng=0, executor=pool)["x"] == hg.solve(game, rng=0)["x"]


def test_strata_partition_the_cube():
    tails = [Tail(k, side, (0.5,) * 9) for k, side in [(0, True), (2, False), (0, False)]]
    parts = list(strata(Batch(np.zeros(1, np.uint64), 8, tails=tuple(tails)), 3))
    centres = [part.window @ [1, 0.5] for _, part in parts]
    chances = np.array([chance for chance, _ in parts])
    assert chances.sum() == pytest.approx(1, abs=1e-14)
    np.testing.assert_allclose(chances @ centres, 0.5, atol=1e-12)
    assert chances @ np.prod(centres, axis=1) == pytest.approx(1 / 8, abs=1e-12)
