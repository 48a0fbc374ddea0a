"""Whom a constraint binds, the sign of its rows, and where expectations and multipliers may go."""

import numpy as np
import pandas as pd
import pytest
from graph_reference import evaluate, leaves
from scipy import sparse, stats

import hiergames as hg


@pytest.fixture
def names():
    """Players 0 to 2 own x, 3 and 4 own y, 5 owns calm, and 6 owns u and v."""
    game = hg.Game()
    noise, p = game.random("noise", stats.norm()), game.parameter("p", 7)
    x, y, calm = game.leaders("x", 3), game.followers("y", 2), game.follower("calm")
    u, v = game.leader("u"), game.leader("v", 2)
    game.minimize(x, x**2)
    game.minimize(y, (y - noise) ** 2)
    game.minimize(calm, (calm - u) ** 2)
    game.minimize([u, v], u**2 + v @ v)
    return {"hg": hg, "np": np, "pd": pd, "sparse": sparse, **locals()}


def constrained(arguments, names):
    eval(f"game.constrain({arguments})", names)
    return names["game"]._snapshot().constraints[-1]


@pytest.mark.parametrize(
    ("arguments", "binds"),
    [
        ("x, x <= 1", [(0,), (1,), (2,)]),
        ("x, x[::-1] + u <= p", [(2,), (1,), (0,)]),
        ("x, x[1] <= hg.expect(y.sum())", [(1,)]),
        ("x, x.sum() <= 1, shared=True", [(0, 1, 2)]),
        ("x, x[:, None] + x.sum() <= [1, 2], shared=False", [(0,), (0,), (1,), (1,), (2,), (2,)]),
        ("[u, v], u + v <= x.sum()", [(6,), (6,)]),
        ("[u, v], u + v.sum() <= 1, shared=False", [(6,)]),
        ("[u, x], np.stack([v[0], x[2]]) <= 1", [(6,), (2,)]),
        ("[u, x], u <= x.sum(), shared=True", [(6, 0, 1, 2)]),
        ("u, calm <= 1", [(6,)]),
        ("y, y <= x.sum() + noise", [(3,), (4,)]),
        ("[y, calm], y.sum() == calm, shared=True", [(3, 4, 5)]),
        ("x, np.zeros((1, 3)) @ x <= 0", [(0,)]),
    ],
)
def test_who_is_bound(arguments, binds, names):
    assert list(constrained(arguments, names).binds) == binds


@pytest.mark.parametrize(
    ("relation", "rows"),
    [
        ("y <= 5", [-4, -3]),
        ("y >= 5", [4, 3]),
        ("5 >= y", [-4, -3]),
        ("np.array([5, 5]) <= y", [4, 3]),
        ("pd.Series([5, 5]) <= y", [4, 3]),
        ("y <= [np.inf, 5]", [-1, -3]),
        ("y >= [0, -np.inf]", [-1, -1]),
        ("y == 5", [4, 3]),
        ("5 == y", [4, 3]),
        ("np.float64(5) == y", [4, 3]),
        ("np.array([5, 5]) == y", [4, 3]),
        ("pd.Series([5, 5]) == y", [4, 3]),
        ("sparse.csr_array([[5, 5]]) == y", [4, 3]),
        ("y == p", [6, 5]),
        ("p == y", [-6, -5]),
        ("y + 0.5 == noise", [8.5, 7.5]),
        ("noise == y + 0.5", [-8.5, -7.5]),
        ("2 * y == u", [18, 16]),
        ("u == 2 * y", [-18, -16]),
    ],
)
def test_sign_of_the_rows(relation, rows, names):
    constraint = constrained(f"y, {relation}", names)
    at = leaves((names["y"], [1, 2]), (names["p"], 7), (names["noise"], 10), (names["u"], 20))
    assert evaluate(names["y"]._graph, constraint.rows, at).ravel().tolist() == rows
    assert constraint.is_equality == ("==" in relation)
    assert constraint.multipliers.shape == constraint.rows.shape


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("x, x.sum() <= 1", "Constraint 1 on x.*several.*shared=True.*shared=False"),
        ("x, calm <= 1", "none of its players"),
        ("[x, u], x <= u", "several"),
        ("x, x.sum() <= 1, shared=False", "a row for each of its 3 players"),
        ("x, x <= 1, shared='yes'", "True, False or None"),
        ("[x, y], x <= 1", "one level"),
        ("x, x < 1", "<=, >= or =="),
        ("x, x != 1", "<=, >= or =="),
        ("x, x", "one comparison"),
        ("x, 1 <= 2", "not bool"),
        ("x, [x <= 1, x >= 0]", "one call for each"),
        ("x, x <= [1, -np.inf, 1]", r"never hold in entry \[1\]"),
        ("x, x == np.inf", "infinite"),
        ("x, 0 * x >= 1", "never hold"),
        ("u, p <= 1", "no decision"),
        ("calm, p <= 1", "no follower or leader"),
        ("x, x + noise <= 1", "noise outside hg.expect"),
        ("x, hg.expect(x) * noise <= 1", "noise outside hg.expect"),
        ("x, x + y[1] <= 1", r"y\[1\], which reacts"),
        ("x, hg.expect(x + noise) ** 2 <= 1", "not linear"),
        ("x, x / hg.expect(noise) <= 1", "not linear"),
        ("x, np.exp(hg.expect(x)) <= 1", "not linear"),
        ("y, hg.expect(y) <= 1", "only in a leader's objective"),
        ("y, y <= hg.external(len, x)", "hg.external"),
        ("x, x <= game.constrain(u, u <= 1)", "multiplier"),
        ("u, game.constrain(y, y <= 1)[0] <= 1", r"multiplier.*\[0\], which reacts"),
        ("y, y <= game.constrain(calm, calm <= 1)", "multiplier"),
    ],
)
def test_refusals(arguments, message, names):
    with pytest.raises(hg.ModelError, match=message):
        constrained(arguments, names)


def test_expectations_may_be_scaled_by_what_is_not_random(names):
    constraint = constrained("x, x * hg.expect(noise) + hg.expect(y[0]) / p <= calm", names)
    assert constraint.binds == ((0,), (1,), (2,))


@pytest.mark.parametrize(
    "link",
    [
        "calm, calm <= noise",
        "calm, calm <= y[0]",
        "[y, calm], np.stack([calm, y[0]]) <= 1, shared=True",
    ],
)
def test_randomness_is_followed_through_the_followers(link, names):
    constrained("u, u + calm <= 1", names)
    with pytest.raises(hg.ModelError, match="Constraint 1 on u contains calm, which reacts"):
        constrained(link, names)


def test_randomness_is_followed_through_bounds():
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y", upper=game.scenarios("cap", [1, 2]))
    game.minimize(x, x)
    game.minimize(y, y**2)
    game.constrain(x, y <= x)
    with pytest.raises(hg.ModelError, match="y, which reacts"):
        game._snapshot()


def test_owners_may_be_named_after_the_constraint():
    def game_with(together):
        game = hg.Game()
        x, z = game.leaders("x", 2), game.leaders("z", 2)
        with pytest.raises(hg.ModelError, match="several"):
            game.constrain([x, z], x + z[::-1] <= 1)
        game.constrain([x, z], x + z <= 1)
        for variables in [[x, z]] if together else [x, z]:
            game.minimize(variables, x + z)
        return game

    assert game_with(together=True)._snapshot().constraints[0].binds == ((0,), (1,))
    with pytest.raises(hg.ModelError, match="several"):
        game_with(together=False)._snapshot()


def test_only_leaders_are_paid_and_only_followers_prices():
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y")
    price, rent = game.constrain(y, y == 3 - x), game.constrain(x, x <= 1)
    for variable, objective in [(y, price * y), (x, (price + rent) * x)]:
        with pytest.raises(hg.ModelError, match=r"contains multiplier\(constraint"):
            game.maximize(variable, objective)
    game.maximize(x, price * x)
    game.minimize(y, y**2)
    model = game._snapshot()
    assert evaluate(model.graph, model.players[0].loss, leaves((price, 3), (x, 2))) == -6


def test_a_multiplier_alone_in_a_constraint_is_named():
    game = hg.Game()
    x, y = game.leader("x"), game.follower("y")
    price = game.constrain(y, y == x)
    with pytest.raises(hg.ModelError, match=r"contains multiplier\(constraint 1 on y\)"):
        game.constrain(y, price <= 1)


@pytest.mark.parametrize("is_random", [False, True])
def test_a_leader_may_cap_a_followers_price(is_random):
    game = hg.Game()
    x, y = game.leader("x", lower=0), game.follower("y")
    load = game.random("load", stats.uniform(8, 4)) if is_random else 10
    price = game.constrain(y, y == load - x)
    game.minimize(y, y**2 / 2)
    game.maximize(x, price * x)
    game.constrain(x, (hg.expect(price) if is_random else price) <= 3)
    result = hg.solve(game, rng=0)
    assert result.success and result[x] == pytest.approx(7, rel=2e-4)
