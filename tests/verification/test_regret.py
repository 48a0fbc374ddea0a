"""The search for deviations with which `solve` ends."""

import games
import numpy as np
import problems
import pytest
from scipy import stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg
from hiergames._verification import closing_check

pytestmark = pytest.mark.filterwarnings("ignore::hiergames.ConvergenceWarning")


@pytest.mark.parametrize("method", ["auto", "sg", "vr-spp", "arspbr"])
@pytest.mark.parametrize("start", [[0, 0], [0.5, 0.5], [0, 1], [1, 0]])
def test_pang_fukushima_is_never_a_success(method, start):
    game, _ = problems.pang_fukushima()
    try:
        result = hg.solve(game, method, start={"x": start}, rtol=1e-2, max_samples=100_000, rng=0)
    except hg.SolveError as error:
        result = error.result
    assert not result.success


def test_the_message_says_who_gains_how_much():
    with pytest.warns(hg.ConvergenceWarning, match=r"Leader x\[\d\] gains 0\.\d+ by moving to"):
        assert hg.solve(problems.pang_fukushima()[0], rng=0).status == "not_equilibrium"


def test_bard1_leaves_its_local_minimum():
    result = hg.solve(problems.bard1()[0], start={"x": 4.5}, rng=0)
    assert result["x"] == pytest.approx(1, abs=1e-3)


def test_the_run_continues_from_a_better_basin_unless_told_not_to_look():
    game = hg.Game()
    x = game.leader("x")
    tilt = game.random("tilt", stats.uniform(0, 1))
    game.minimize(x, (x**2 - 1) ** 2 + np.sqrt(tilt) * x)
    left, _, right = np.sort(np.roots([4, 0, -4, 2 / 3]))
    result = hg.solve(game, start={"x": 1}, rng=0)
    assert result.success and result.check == "all" and result[x] == pytest.approx(left, 1e-3)
    unchecked = hg.solve(game, start={"x": 1}, rng=0, check=False)
    assert unchecked.check == "skipped" and unchecked[x] == pytest.approx(right, 1e-3)
    with pytest.raises(hg.ModelError, match="check must be"):
        hg.solve(game, check="no")


def test_a_rare_loss_that_small_samples_miss_is_no_reason_to_reject():
    game = hg.Game()
    x = game.leader("x", lower=0, upper=10)
    u = game.random("u", stats.uniform())
    game.minimize(x, -np.tanh(x) * x / 4 - x + 1e6 * np.maximum(u * x / 4 - 0.998, 0) ** 2)
    result = hg.solve(game, start={"x": 3}, rtol=1e-3, rng=0)
    assert result.success and 3.99 < result[x] < 4.1


def test_convex_games_are_not_searched():
    game = games.kink_game(KinkGame.draw())
    result = hg.solve(game, rng=0)
    assert result.check == "proved" and result.samples == hg.solve(game, rng=0, check=False).samples


def test_the_entry_game_is_searched_cheaply_and_alike_on_any_threads():
    game = games.entry_game(EntryGame.draw())
    one, two = (hg.solve(game, rng=0, threads=threads) for threads in (1, 2))
    assert one.success and one.check == "all" and one.samples == two.samples
    assert 0 < one.samples - hg.solve(game, rng=0, check=False).samples < 150_000


def test_a_large_game_is_searched_in_part():
    result = hg.solve(games.entry_game(EntryGame.draw(600, 60)), rng=0)
    assert result.success and result.check == "partial"


def test_a_local_minimum_of_an_unbounded_problem_is_no_answer():
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, x**2 - x**4 / 100)
    with pytest.raises(hg.SolveError, match="leader x looks unbounded"):
        hg.solve(game, start={"x": 0.1}, rng=0)


def test_a_check_that_runs_out_of_time_is_no_success(monkeypatch):
    regret = closing_check.regret

    def late_regret(operator, *arguments):
        operator.session.interruptions.deadline = -np.inf
        return regret(operator, *arguments)

    monkeypatch.setattr(closing_check, "regret", late_regret)
    result = hg.solve(problems.gauvin()[0], rng=0)
    assert result.status == "budget" and result.check == "skipped"
    assert "ran out in the closing check" in result.message
