"""Market models on which a root is no answer, against references that do not use hiergames."""

import families
import market_families
import numpy as np
import pytest
from forward_market import ForwardMarket
from scipy import optimize, stats

import hiergames as hg

HANDFUL = {
    "rare_outage": (0, 1, 3, 37, 222, 291),
    "spike_offer": (0, 1),
    "newsvendor": (0, 1, 2),
    "reserve": (17, 18),
    "mixed_scales": (0,),
    **{name: (0, 1) for name in ("permit_cap", "entry_deterrence", "take_or_pay")},
    **{name: (0,) for name in ("logit_pricing", "congestion_toll", "merit_table")},
}


@pytest.mark.parametrize(("name", "seed"), [(n, s) for n, seeds in HANDFUL.items() for s in seeds])
def test_a_success_is_true(name, seed):
    found = families.trial(name, seed, max_samples=10**8)
    assert found.verdict == "right", found.detail


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_a_start_at_the_optimum_is_not_given_up(seed):
    case = market_families.spike_offer(seed)
    result = hg.solve(case.game, start={"x": case.exact[0]}, rng=0, check=False, **case.options)
    assert result.success and case.gain(result["x"]) < 1e-3


def steep_merit_order():
    market = market_families.MeritOrder(np.random.default_rng(0), 3)
    market.spread, market.blocks = 15, np.array([40.0, 25, 56])
    market.offers = np.array([20.0, 35, 60, 8000])
    market.linear, market.quadratic = np.array([25.0, 31, 43]), np.array([4.4, 7.2, 7.5])
    market.edges, market.jumps = (
        np.append(0, market.blocks.cumsum()),
        np.diff(market.offers, prepend=0),
    )
    return market.game(lambda g: g.random("demand", stats.norm(100, 15))), [5.927, 4.779, 4.107], 4


def seeded_merit_order():
    case = market_families.merit_oligopoly(1)
    return case.game, case.exact, 0


@pytest.mark.parametrize("build", [steep_merit_order, seeded_merit_order])
def test_slopes_that_are_far_too_steep_make_no_false_success(build):
    game, exact, seed = build()
    result = hg.solve(game, rtol=1e-2, rng=seed)
    assert result.success
    assert (np.abs(result["x"] - exact) <= result.error("x") + 1e-3).all()


@pytest.mark.filterwarnings("ignore::hiergames.ConvergenceWarning")
@pytest.mark.parametrize("build", [steep_merit_order, seeded_merit_order])
def test_nor_do_they_on_differences(build, monkeypatch):
    """Those are the fallback for jumps. They are slow, but their error bars must be as honest."""
    monkeypatch.setattr("hiergames._operators.preintegrated.Preintegrated.near", lambda *_: None)
    game, exact, seed = build()
    result = hg.solve(game, rtol=1e-2, rng=seed, max_samples=4 * 10**6)
    assert "differences" in result.message and np.isfinite(result.error("x")).all()
    assert np.abs(result["x"] - exact).max() <= result.error("x").max()


def test_spikes_in_a_table_beside_a_continuous_input():
    """Neither is the table summed, nor do its three spikes lie in a tail."""
    worth = np.random.default_rng(0).uniform(30, 60, 8760)
    worth[[11, 5000, 8000]] = 2e5
    game = hg.Game()
    value = game.scenarios("worth", worth) * game.random("factor", stats.uniform(0.9, 0.2))
    x = game.leader("x", lower=0, upper=3e5)
    game.maximize(x, (x - 20) * np.clip(2 - 2 * x / value, 0, 1))
    result = hg.solve(game, rtol=1e-2, rng=0)
    spikes = 2e5 * np.linspace(0.9, 1.1, 2001)
    best = optimize.minimize_scalar(
        lambda q: (20 - q) * np.clip(2 - 2 * q / spikes, 0, 1).mean(), bounds=(1e4, 3e5)
    )
    assert result.success and result[x] == pytest.approx(best.x, rel=1e-2)


def test_a_storage_owner_converges_at_the_default_tolerance():
    load, game = 50 - 20 * np.cos(2 * np.pi * np.arange(24) / 24), hg.Game()
    charge, discharge = (game.leader(name, 24, lower=0, upper=5) for name in ("in", "out"))
    stored = np.cumsum(0.9 * charge - discharge)
    game.constrain([charge, discharge], np.stack([-stored, stored - 20]) <= 0)
    thermal = game.follower("thermal", 24, lower=0)
    game.minimize(thermal, (thermal**2).sum() / 2)
    noise = game.random("noise", stats.norm(0, 3), size=24)
    price = game.constrain(thermal, thermal + discharge - charge == load + noise)
    game.maximize([charge, discharge], price @ (discharge - charge))
    result = hg.solve(game, rng=0, max_samples=10**6)
    sold = np.hstack([-np.eye(24), np.eye(24)])
    levels = optimize.LinearConstraint(np.hstack([0.9 * np.tri(24), -np.tri(24)]), 0, 20)
    best = optimize.minimize(
        lambda z: (sold @ z - load) @ sold @ z,
        np.zeros(48),
        jac=lambda z: (2 * sold @ z - load) @ sold,
        bounds=[(0, 5)] * 48,
        constraints=levels,
        tol=1e-12,
    )
    assert result.success
    np.testing.assert_allclose(result[discharge] - result[charge], sold @ best.x, atol=1e-3)


def test_forward_sales_on_a_costly_table():
    market = ForwardMarket.draw()
    result = hg.solve(market.game(), rtol=1e-3, rng=0)
    forward = np.concatenate([result[f"forward{k}"] for k in range(5)])
    assert result.success and market.gain(forward, shares=(-0.01, 0.01), plants=(0, 4, 11)) < 1e-6
