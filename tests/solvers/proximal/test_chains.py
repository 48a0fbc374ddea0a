"""VR-SPP, SG and the resolvent chain."""

import numpy as np
import problems
import pytest
from games import entry_game, paper_cournot
from problems import relative_error
from scipy import integrate, stats
from yardsticks import EntryGame, numpy_chain

import hiergames as hg

COSTS = np.linspace(5, 100, 13)
WITHOUT_JUMPS = [*problems.DETERMINISTIC, problems.newsvendor, problems.shut_out]


@pytest.mark.parametrize(("seed", "sizes"), list(enumerate([(13, 10), (13, 10), (3, 20), (30, 5)])))
def test_entry_game_within_its_budget(seed, sizes):
    market = EntryGame.draw(*sizes, seed)
    result = hg.solve(entry_game(market), "vr-spp", rtol=None, max_samples=4e6, rng=seed)
    assert (result.status, result.success) == ("budget", False)
    assert 4e6 <= result.samples <= 4.5e6
    errors = np.abs(result["x"] - market.equilibrium())
    assert errors.max() <= 2e-3 * market.equilibrium().max()
    assert (errors <= 1.2 * result.error("x")).all()


@pytest.mark.parametrize("method", ["vr-spp", "sg"])
@pytest.mark.parametrize("build", WITHOUT_JUMPS)
def test_reference_problems(build, method):
    game, answers = build()
    rtol = 2e-3 if method == "vr-spp" else 2e-2
    result = hg.solve(game, method, rtol=rtol, rng=0)
    assert result.success
    for expression, expected in answers:
        assert relative_error(result[expression], expected) <= 2 * rtol


@pytest.mark.parametrize("method", ["vr-spp", "sg"])
def test_a_price_that_jumps_is_refused(method):
    with pytest.raises(hg.SolveError, match=r'followers y jumps.*method="auto"'):
        hg.solve(problems.merit_order()[0], method, rng=0)


def test_the_gradient_of_a_price_that_jumps_is_refused():
    with pytest.raises(hg.SolveError, match="jumps"):
        hg.pseudo_gradient(problems.merit_order()[0], {"x": 0.5}, samples=10)


def cournot(slope=None, cap=None):
    """The paper's game; with `cap`, its constraint in expectation."""
    game = hg.Game()
    demand = game.random("demand", stats.uniform(33, 4))
    x, y = game.leaders("x", 13, lower=0), game.followers("y", 10, lower=0)
    price = demand - (7 if slope is None else game.random("b", slope)) * (x.sum() + y.sum())
    game.maximize(x, price * x - COSTS * x**2 / 2)
    game.maximize(y, price * y - 25 * y**2)
    if cap is None:
        return game, None
    noise = game.random("noise", stats.uniform(-1, 2), 13)
    return game, game.constrain(x, hg.expect(x - cap + noise) <= 0)


def cournot_answer(share, pressure, cap=np.inf):
    """Followers always sell, so price = share * (a - b X); `pressure` is E[b * share]."""
    total = 0.0
    for _ in range(2000):
        price = 35 * share - pressure * total
        x = np.minimum(price / (pressure + COSTS), cap)
        total += 0.1 * (x.sum() - total)
    return x, price - (pressure + COSTS) * x


def test_the_papers_game_with_the_papers_settings():
    settings = hg.VRSPP(prox=0.1, step=0.1, inner_steps=lambda k: 1.1**k)
    result = hg.solve(cournot()[0], settings, rtol=None, max_samples=1e6, rng=0)
    assert relative_error(result["x"], paper_cournot(COSTS).equilibrium()) <= 2e-3
    assert result.residual < 1e-2


def test_a_polynomial_schedule_sets_the_chains():
    settings = hg.VRSPP(prox=0.1, step=0.01, inner_steps=lambda k: k**3)
    result = hg.solve(cournot()[0], settings, rtol=None, max_samples=1e5, rng=0)
    assert np.diff(result.history["samples"])[:4].tolist() == [8, 27, 64, 125]


def test_a_random_demand_slope():
    def mean(function):
        return integrate.quad(function, 5, 9)[0] / 4

    def share(b):
        return 1 / (1 + 10 * b / (50 + b))

    answer, _ = cournot_answer(mean(share), mean(lambda b: b * share(b)))
    result = hg.solve(cournot(stats.uniform(5, 4))[0], "vr-spp", rtol=None, max_samples=1e6, rng=0)
    assert relative_error(result["x"], answer) <= 2e-3


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-4), ("vr-spp", 1e-2), ("sg", 5e-2)])
@pytest.mark.parametrize("cap", [5, 0.4])
def test_the_papers_constraint_in_expectation(cap, method, rtol):
    game, multiplier = cournot(cap=cap)
    answer, prices = cournot_answer(57 / 127, 7 * 57 / 127, cap)
    assert (prices.max() > 1) == (cap < 1)
    result = hg.solve(game, method, rtol=rtol, rng=0)
    assert result.success
    assert relative_error(result["x"], answer) <= rtol
    assert result[multiplier] == pytest.approx(prices, abs=15 * rtol)


def test_a_chain_takes_the_stated_steps():
    market = EntryGame.draw()
    fixed = EntryGame(
        market.leader_cost, market.follower_cost, market.entry_cost, 7, 30, 30 + 1e-12
    )
    at = np.linspace(0, 0.4, 13)
    expected = numpy_chain(market)(np.full(300, 30.0), at)
    for step in (0.01, lambda j: 0.01 / j, lambda j: min(0.01 / j, 1)):
        end = hg.resolvent(entry_game(fixed), {"x": at}, prox=0.1, steps=300, step=step)["x"]
        assert end == pytest.approx(expected, rel=1e-9)


def test_a_long_chain_reaches_the_resolvent():
    market, at = EntryGame.draw(), np.full(13, 0.3)
    end = hg.resolvent(entry_game(market), {"x": at}, prox=0.5, steps=200_000, rng=0)["x"]
    assert np.abs(end + 0.5 * market.pseudo_gradient(end) - at).max() < 0.02


def test_steps_that_diverge_are_never_a_success():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, 1e3 * (x - 1) ** 2)
    with pytest.raises(hg.SolveError, match="diverged") as caught:
        hg.solve(game, hg.SG(step=10), rng=0)
    assert not caught.value.result.success


@pytest.mark.parametrize("setting", [{"prox": 0}, {"step": -1}, {"inner_steps": "many"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(hg.ModelError, match=next(iter(setting))):
        hg.VRSPP(**setting)


@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_cvar_from_a_start_where_the_loss_has_no_spread(scale):
    game = hg.Game()
    w, x = game.random("w", stats.norm()), game.leader("x", lower=0)
    game.maximize(x, scale * (5 + w) * x - x**2 / 2, risk=hg.CVaR(0.9))
    result = hg.solve(game, "vr-spp", rtol=2e-2, max_samples=2e6, rng=0)
    assert result.success
    assert result[x] == pytest.approx(scale * (5 - stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1), 2e-2)


def test_sg_says_why_it_circles_a_linear_programme():
    game = hg.Game()
    tax, demand = game.leader("tax", lower=0), game.random("demand", stats.uniform(60, 15))
    game.minimize(tax, tax)
    game.constrain(tax, hg.expect(demand * (1 - tax / 30)) <= 30)
    with pytest.warns(hg.ConvergenceWarning, match="not strictly monotone"):
        hg.solve(game, "sg", rtol=1e-3, max_samples=1e5, rng=1)
    assert hg.solve(game, "vr-spp", rtol=1e-2, rng=1)[tax] == pytest.approx(50 / 3, rel=2e-2)
