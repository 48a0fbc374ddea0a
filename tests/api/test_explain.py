"""`print(game)` and `hg.explain`."""

import numpy as np
import pandas as pd
import pytest
from problems import shut_out
from scipy import stats

import hiergames as hg


def test_a_game_prints_as_it_was_written_even_if_unfinished():
    game = hg.Game()
    demand = game.scenarios("demand", [8, 12])
    x = game.leaders("x", pd.Index(["Alder", "Birch"]), lower=0, upper=game.parameter("most", 9))
    game.follower("y")
    price = game.output("price", demand - x.sum())
    game.maximize(x, price * x)
    game.constrain(x, x.sum() <= 5, shared=True, name="cap")
    lines = [line.strip() for line in str(game).splitlines()]
    assert lines[0] == "A game of 2 leaders and 1 follower."
    for line in [
        "most = 9",
        "0 <= x['Birch'] <= most",
        "x['Birch'] maximises x['Birch'] * price",
        "y has no objective yet",
        "constraint 'cap' on x, shared",
        "x['Alder'] + x['Birch'] - 5 <= 0",
        "price = demand - (x['Alder'] + x['Birch'])",
    ]:
        assert line in lines


def test_a_large_game_is_shortened():
    game = hg.Game()
    x = game.leaders("x", 500, lower=0)
    game.maximize(x, (9 - x.sum()) * x)
    for k in range(50):
        game.constrain(x, x[k] <= 1)
    for text in (str(game), str(hg.explain(game))):
        assert len(text.splitlines()) < 80
        assert max(map(len, text.splitlines())) < 250


@pytest.mark.parametrize(
    ("cost", "solver"),
    [
        (lambda y, x: (y - x) ** 2, "3 groups of 1 unknown; a closed form"),
        (lambda y, x: (y.sum() + y - x) * y, "1 group of 3 unknowns; one equation"),
        (lambda y, x: np.exp(y + y.sum()) - x * y, "nonlinear"),
    ],
)
def test_explain_names_each_groups_solver(cost, solver):
    game = hg.Game()
    x, y = game.leader("x", lower=1), game.followers("y", 3, lower=0)
    game.minimize(y, cost(y, x))
    game.minimize(x, (x - y.sum()) ** 2)
    assert solver in str(hg.explain(game))


def test_explain_gives_conditions_structure_and_cost():
    game = hg.Game()
    x = game.leader("x", lower=0)
    game.minimize(x, np.exp(x) - game.random("w", stats.norm(3)) * x)
    text = str(hg.explain(game))
    assert "x in [0, inf]: exp(x) - w" in text or "x in [0, inf]: -w + exp(x)" in text
    assert "proved convex" in text
    assert "Nothing is sampled" in text
    assert "ns on one thread" in str(hg.explain(shut_out()[0]))
