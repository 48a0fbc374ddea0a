"""Leaders who decide in whole numbers, against enumeration and closed forms."""

import numpy as np
import pytest
import whole_numbers
from scipy import optimize, stats

import hiergames as hg

BINARY = {"lower": 0, "upper": 1, "integer": True}


def test_investment_games_agree_with_enumeration():
    verdicts = {whole_numbers.investment_verdict(seed) for seed in range(16)}
    assert verdicts == {"equilibrium found", "has none, and says so"}


def test_one_leader_finds_the_best_of_many_plants():
    game, best = whole_numbers.portfolio(1, plants=12)
    result = hg.solve(game, rng=0)
    assert result.success and (result["build"] == best).all()
    assert not result.error("build").any() and result.error("sold") < 1e-2


def entry(fixed):
    """Cournot firms pay to enter. With n in, each sells 12 / (n + 1) and earns its square."""
    game = hg.Game()
    demand = game.random("demand", stats.uniform(10, 4))
    enter, sold = game.leaders("enter", 3, **BINARY), game.leaders("sold", 3, lower=0)
    game.maximize([enter, sold], (demand - sold.sum()) * sold - np.array(fixed) * enter)
    game.constrain(sold, sold <= 20 * enter)
    return game


def test_continuous_decisions_settle_with_the_whole_ones():
    game = entry([5, 8, 40])
    result = hg.solve(game, rng=0)
    assert result.success and result.check in ("all", "proved")
    assert result["enter"].tolist() == [1, 1, 0]
    np.testing.assert_allclose(result["sold"], [4, 4, 0], atol=1e-3)
    assert hg.verify(game, result, rng=0).is_equilibrium
    report = hg.verify(game, {"enter": [1, 0, 0], "sold": [6, 0, 0]}, rng=0)
    assert not report.is_equilibrium and report.gains["enter"][1] == pytest.approx(1, rel=1e-3)
    report = hg.verify(game, {"enter": [0, 0, 1], "sold": [0, 0, 6]}, rng=0)
    assert not report.is_equilibrium and report.gains["enter"][2] == pytest.approx(4, rel=1e-3)
    report = hg.verify(game, {"enter": [0.5, 1, 0], "sold": [4, 4, 0]}, rng=0)
    assert not report.is_equilibrium and "whole" in str(report)


def test_matching_pennies_has_no_equilibrium():
    game = hg.Game()
    x = game.leaders("x", 2, **BINARY)
    game.maximize(x, np.array([1, -1]) * (x[0] - x[1]) ** 2)
    with pytest.warns(hg.ConvergenceWarning, match="Every choice.*gains 1"):
        assert hg.solve(game, rng=0).status == "not_equilibrium"


def test_a_rare_loss_is_weighed():
    game = hg.Game()
    flood, wall = game.random("flood", stats.norm()), game.leader("wall", **BINARY)
    game.minimize(wall, wall + (1 - wall) * 1e7 * np.maximum(flood - 4.5, 0))
    assert hg.solve(game, rng=0)[wall] == 1


def test_risk_aversion_changes_the_count():
    def count(risk):
        game = hg.Game()
        demand = game.random("demand", stats.uniform(0, 20))
        x = game.leader("x", lower=0, upper=20, integer=True)
        game.maximize(x, 4 * np.minimum(x, demand) - x, risk=risk)
        return hg.solve(game, rng=0)[x]

    assert (count(None), count(hg.CVaR(0.6))) == (15, 6)


def test_a_linear_program_in_whole_numbers_is_proved():
    rng = np.random.default_rng(0)
    size, worth = rng.uniform(1, 9, (2, 25))
    game = hg.Game()
    x, y = game.leader("x", 25, **BINARY), game.follower("y", lower=0)
    game.minimize(y, y)
    game.constrain(y, y >= size @ x - 30)
    game.maximize(x, worth @ x - 5 * y)
    rows = optimize.LinearConstraint(np.append(size, -1), ub=30)
    bounds = optimize.Bounds(0, [1] * 25 + [np.inf])
    best = optimize.milp(
        np.append(-worth, 5), integrality=[1] * 25 + [0], constraints=rows, bounds=bounds
    )
    result = hg.solve(game, rng=0)
    assert result.check == "proved" and (result[x] == best.x[:25].round()).all()


def test_a_wide_range_and_parameters_in_bounds():
    game = hg.Game()
    x = game.leader("x", lower=0.5, upper=game.parameter("most", 1e9), integer=True)
    game.minimize(x, (x - 1234567.6) ** 2)
    results = hg.sweep(game, {"most": [1e9, 7.9]}, rng=0)
    assert [(result[x], result.check) for result in results] == [(1234568, "proved"), (7, "proved")]


def test_a_constraint_that_only_fractions_meet_is_infeasible():
    game = hg.Game()
    x = game.leaders("x", 2, lower=0, upper=3, integer=True)
    game.minimize(x, x**2)
    game.constrain(x, 2 * x.sum() == 3, shared=True)
    with pytest.raises(hg.SolveError, match="infeasible"):
        hg.solve(game, rng=0)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda game: game.follower("y", **BINARY), "follower 'y' cannot take whole numbers"),
        (lambda game: game.followers("y", 2, **BINARY), "cannot take whole numbers"),
        (lambda game: game.leader("x", lower=0, integer=True), "finite bounds"),
        (lambda game: game.leader("x", lower=0.2, upper=0.8, integer=True), "No whole number"),
        (lambda game: game.leader("x", 2, lower=0, upper=1, integer=[1, 0]), "True or False"),
        (lambda game: game.minimize(x := game.leader("x", 300, **BINARY), x.sum()), "300.*limit"),
        (lambda game: game.minimize(x := game.leaders("x", 999, **BINARY), x), "999.*limit"),
        (lambda game: game.vi(x := game.leader("x", **BINARY), x), "needs an objective"),
    ],
)
def test_what_cannot_be_solved_is_refused(declare, message):
    game = hg.Game()
    with pytest.raises(hg.ModelError, match=message):
        declare(game)
        hg.solve(game)


def test_what_needs_continuous_decisions_says_so(tmp_path):
    game = hg.Game()
    x = game.leader("x", lower=0, upper=5, integer=True)
    game.minimize(x, (x - game.parameter("aim", 2.2)) ** 2)
    result = hg.solve(game, rng=0)
    calls = [lambda method=method: hg.solve(game, method) for method in ("vr-spp", "sg", "arspbr")]
    for call in [
        *calls,
        lambda: result.sensitivity(x, "aim"),
        lambda: hg.export(game, tmp_path / "g"),
    ]:
        with pytest.raises(hg.ModelError, match="whole-number decisions, such as 'x'"):
            call()


@pytest.mark.parametrize("unit", [1, 1e-4, 1e5])
def test_a_deviation_may_need_a_continuous_decision_to_leave_zero(unit):
    game = hg.Game()
    side, effort = game.leaders("side", 2, **BINARY), game.leaders("effort", 2)
    prize = np.array([0.5, -0.5]) * (side[0] - side[1]) ** 2
    game.maximize([side, effort], prize - (effort / unit - side) ** 2)
    with pytest.warns(hg.ConvergenceWarning, match=r"Every choice.*gains 0\.5"):
        assert hg.solve(game, rng=0).status == "not_equilibrium"
