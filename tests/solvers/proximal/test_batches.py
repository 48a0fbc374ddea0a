"""Steps that average a batch of draws, and the batches that the methods choose."""

import numpy as np
import paper_games
import pytest
from games import entry_game
from problems import relative_error
from scipy import stats
from yardsticks import EntryGame, numpy_chain

import hiergames as hg

PLAIN = {"rtol": None, "check": False, "rng": 0}


def tracking(size=()):
    """The map is x - w, so a step of length one lands on the mean of its batch."""
    game = hg.Game()
    w, x = game.random("w", stats.norm(), size or None), game.leader("x", size or None)
    game.minimize(x, ((x - w) ** 2).sum() / 2)
    return game


@pytest.mark.parametrize("batch", [1, 5, 128, 3001, lambda j: 10 * j])
def test_a_step_averages_so_many_fresh_draws(batch):
    """Steps of 1 / j average the batches. Each of the entries is a replicate."""
    options = {"prox": 1e300, "step": 1.0, "steps": 4, "batch": batch, "rng": 0}
    end = hg.resolvent(tracking(400), {"x": 7.0}, **options)["x"]
    variance = sum(1 / (batch(j) if callable(batch) else batch) for j in range(1, 5)) / 16
    assert stats.kstest(end / np.sqrt(variance), "norm").pvalue > 1e-3
    assert np.mean(end**2) == pytest.approx(variance, rel=0.25)


@pytest.mark.parametrize("batch", [3, 5000, lambda j: 1.1**j])
def test_batched_steps_are_the_stated_ones(batch):
    market, at = EntryGame.draw(), np.linspace(0, 0.4, 13)
    fixed = EntryGame(
        market.leader_cost, market.follower_cost, market.entry_cost, 7, 30, 30 + 1e-12
    )
    end = hg.resolvent(entry_game(fixed), {"x": at}, prox=0.1, steps=60, step=0.01, batch=batch)
    assert end["x"] == pytest.approx(numpy_chain(market)(np.full(60, 30.0), at), rel=1e-9)


def test_threads_change_no_bit():
    game = hg.Game()
    w, x = game.random("w", stats.norm(3, 1), 3), game.leader("x", 3)
    y = game.follower("y", 3, lower=0)
    game.vi(y, np.array([[3.0, 1, -1], [0, 2, 1], [1, -1, 4]]) @ y + x - w)
    game.minimize(x, ((x - y) ** 2).sum())
    for batch in (1500, lambda j: np.where(j % 2, 1500, 7)):
        options = {"prox": 1, "steps": 5, "step": 0.1, "batch": batch, "rng": 0}
        one, three = (hg.resolvent(game, {"x": 1}, threads=n, **options)["x"] for n in (1, 3))
        assert one.tobytes() == three.tobytes()


def test_schedules_and_budgets_count_samples():
    def spent(method, budget):
        history = hg.solve(tracking(), method, max_samples=budget, **PLAIN).history
        return history["samples"]

    growing = spent(hg.VRSPP(prox=1, step=1, inner_steps=10, batch=lambda k: 2**k), 10**4)
    assert np.diff(growing)[:4].tolist() == [40, 80, 160, 320]
    assert 0 <= 10**4 - growing[-1] < 2**9
    assert 0 <= 10**4 - spent(hg.SG(step=0.1, batch=64), 10**4)[-1] < 64
    assert 0 <= 10**4 - spent(hg.SG(step=0.1, batch=lambda k: 1.5**k), 10**4)[-1] < 10**4 / 2


def test_the_papers_settings_mean_a_batch_of_one():
    for method, settings in (hg.SG, {"step": 0.1}), (hg.VRSPP, {"inner_steps": 50}):
        left_out, one = (
            hg.solve(tracking(), method(**settings, batch=batch), max_samples=5000, **PLAIN)["x"]
            for batch in (None, 1)
        )
        assert left_out == one


@pytest.mark.parametrize("batch", [0, -1, 2.5, "many", True, np.nan, lambda j: 0 * j])
def test_a_bad_batch_is_named(batch):
    with pytest.raises(hg.ModelError, match="batch"):
        hg.resolvent(tracking(), {"x": 0}, prox=1, steps=3, batch=batch)
    for method in hg.SG, hg.VRSPP:
        with pytest.raises(hg.ModelError, match="batch"):
            hg.solve(tracking(), method(batch=batch), max_samples=10**4, **PLAIN)


@pytest.mark.parametrize("batch", [50, 20_000])
def test_a_failure_within_a_batch_names_its_scenario(batch):
    game = hg.Game()
    w, x = game.random("w", stats.uniform()), game.leader("x")
    game.minimize(x, x**2 + x * np.sqrt(0.999 - w))
    with pytest.raises(hg.SolveError, match=r"sqrt.*w = 0\.999"):
        hg.resolvent(game, {"x": 1}, prox=1, steps=1000, step=0.1, batch=batch, rng=0)


@pytest.mark.parametrize("method", [hg.SG(batch=lambda k: k), hg.VRSPP(batch=40), hg.SG(batch=40)])
def test_a_checkpoint_resumes_under_another_budget(method, tmp_path):
    hg.solve(tracking(), method, max_samples=30_000, checkpoint=tmp_path / "run", **PLAIN)
    resumed = hg.solve(tracking(), method, max_samples=50_000, checkpoint=tmp_path / "run", **PLAIN)
    assert resumed["x"] == hg.solve(tracking(), method, max_samples=50_000, **PLAIN)["x"]


@pytest.mark.parametrize(("method", "error"), [("vr-spp", 1e-4), ("sg", 1e-3)])
@pytest.mark.parametrize("sizes", [(13, 10), (50, 20)])
def test_chosen_batches_beat_the_root_of_the_samples(method, error, sizes):
    market = EntryGame.draw(*sizes)
    result = hg.solve(entry_game(market), method, max_samples=10**6, **PLAIN)
    assert relative_error(result["x"], market.equilibrium()) <= error


def test_chosen_batches_leave_a_kink_its_steps():
    """The answer is on a kink, where only short steps help, and a little noise is beside it."""
    game = hg.Game()
    w, x = game.random("w", stats.uniform(0, 0.1)), game.leader("x")
    game.minimize(x, x**2 / 2 + 3 * abs(x - 1) + np.sin(w * x))
    result = hg.solve(game, "vr-spp", max_samples=200_000, **PLAIN)
    assert result["x"] == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize(("method", "residual"), [(hg.VRSPP(), 1e-2), (hg.SG(), 5e-2)])
def test_defaults_when_an_expectation_constraint_binds(method, residual):
    case = paper_games.Cournot(step=None, cap=0.2)
    for seed in range(4):
        assert paper_games.run_cournot(case, method, seed, 250_000)[2] <= residual


@pytest.mark.parametrize(("method", "error"), [("vr-spp", 1e-3), ("sg", 1e-2)])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_defaults_when_its_noise_cannot_be_averaged_in_advance(method, error, unit):
    """E[(w x)^2] <= 1 holds x at the root of 3 / 7, in whatever unit it is written."""
    game, costs = hg.Game(), np.array([1.0, 8, 30])
    w, x = game.random("w", stats.uniform(1, 1), 3), game.leaders("x", 3, lower=0)
    game.maximize(x, 40 * x - costs * x**2 / 2)
    price = game.constrain(x, hg.expect(unit * (w * x) ** 2) <= unit)
    result, best = hg.solve(game, method, max_samples=250_000, **PLAIN), np.sqrt(3 / 7)
    assert result["x"] == pytest.approx(best, rel=error)
    assert result[price] * unit == pytest.approx((40 - costs * best) * best / 2, rel=3 * error)


def test_defaults_when_there_are_too_many_constraints_for_eigenvalues():
    case = paper_games.Cournot(leaders=160, step=None, cap=0.03)
    assert paper_games.run_cournot(case, hg.VRSPP(), 0, 250_000)[2] <= 1e-2
