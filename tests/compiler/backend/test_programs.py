"""What the compiler makes of structure: solvers chosen, work hoisted, growth with size."""

import numpy as np
import pytest
from games import entry_game, kink_game
from problems import gnash, muu_quy
from scipy import stats
from yardsticks import EntryGame, KinkGame

import hiergames as hg
from hiergames._runtime.session import problem_for


@pytest.mark.parametrize(
    ("game", "forms"),
    [
        (entry_game(EntryGame.draw()), ["aggregate"]),
        (kink_game(KinkGame.draw(3)), ["diagonal"] * 3),
        (muu_quy()[0], ["affine"]),
        (gnash()[0], ["nonlinear"]),
    ],
)
def test_each_group_of_followers_gets_the_cheapest_solver(game, forms):
    assert [block.form for block in problem_for(game).lower.blocks] == forms


def market_with_random_slope(leaders):
    game = hg.Game()
    x, y = game.leaders("x", leaders, lower=0), game.followers("y", 4, lower=0)
    slope = game.random("slope", stats.uniform(6, 2))
    price = game.random("a", stats.uniform(33, 4)) - slope * (x.sum() + y.sum())
    game.maximize(x, price * x - np.linspace(1, 2, leaders) * x**2)
    game.maximize(y, price * y - 25 * y**2)
    return game


def test_work_per_sample_does_not_depend_on_the_number_of_leaders():
    few, many = (problem_for(market_with_random_slope(n)).field("drawn").program for n in (5, 200))
    assert str(few).partition("sample:")[2].count("v") > 0
    assert (
        many.header.sample_end - many.header.point_end
        == few.header.sample_end - few.header.point_end
    )


@pytest.mark.parametrize(
    "build",
    [lambda n: entry_game(EntryGame.draw(n, n // 10)), lambda n: kink_game(KinkGame.draw(n))],
)
def test_graph_and_jacobian_grow_linearly(build):
    small, large = problem_for(build(50)), problem_for(build(500))
    sparsities = [problem.field("reduced").sparsity for problem in (small, large)]
    assert len(large.g) < 11 * len(small.g)
    assert sparsities[1].colour.max() == sparsities[0].colour.max() == 1


def test_a_long_python_sum():
    game = hg.Game()
    x = game.leader("x", 3000)
    target = np.linspace(0, 1, 3000)
    game.minimize(x, sum((entry - aim) ** 2 for entry, aim in zip(x, target, strict=True)))
    assert hg.solve(game, rng=0)["x"] == pytest.approx(target, abs=1e-8)


def test_a_huge_bound_costs_the_aggregate_no_digits():
    game = hg.Game()
    y = game.followers("y", 3, lower=[-1e30, 0, 0], upper=[1e30, 1e30, 0.5])
    game.vi(y, y + (y.sum() - game.random("a", stats.norm())))
    assert hg.reaction(game, {}, {"a": 4})["y"] == pytest.approx([7 / 6, 7 / 6, 0.5], rel=1e-14)


def test_a_huge_dense_lower_level_is_refused():
    game = hg.Game()
    y = game.follower("y", 1800)
    game.vi(y, (np.eye(1800) + 1) @ y)
    with pytest.raises(hg.ModelError, match=r"limit is 3,000,000.*sparse plus low rank"):
        hg.reaction(game, {})
