"""`diagnose` on games whose properties are known, and the soundness of its proofs."""

import games
import numpy as np
import problems
import pytest
from scipy import special, stats
from yardsticks import KinkGame

import hiergames as hg
from hiergames._compiler.proofs.curvature import unproved_leaders
from hiergames._runtime.session import open_session


def single(cost, size=None, **bounds):
    game = hg.Game()
    x = game.leader("x", size, **bounds)
    game.minimize(x, cost(x))
    return game, x


def linear_game(matrix, *, as_vi=False):
    game = hg.Game()
    x = game.leaders("x", len(matrix))
    field = matrix @ x - game.random("noise", stats.norm(1, 1), size=len(matrix))
    if as_vi:
        game.vi(x, field)
    else:
        game.minimize(x, x * field - np.diag(matrix) * x**2 / 2)
    return game


def is_proved_convex(game, parameters=None):
    session = open_session(game, parameters)
    return not unproved_leaders(session.problem, session.parameters)


@pytest.mark.parametrize("leaders", [13, 1600])
def test_the_kink_game_is_proved_to_have_all_three(leaders):
    found = hg.diagnose(games.kink_game(KinkGame.draw(leaders)))
    assert found.convex.proved and found.monotone.proved and found.potential.proved
    assert "convex: True (proved)" in repr(found)


@pytest.mark.parametrize("as_vi", [False, True])
def test_linear_games_follow_their_matrix(as_vi):
    skew = hg.diagnose(linear_game(np.array([[0, 1.0], [-1, 0]]), as_vi=as_vi), rng=0)
    assert skew.convex.proved and skew.monotone.proved and not skew.potential
    # One eigenvalue in thirty is slightly negative.
    matrix = np.eye(30) - 1.02 / 30
    found = hg.diagnose(linear_game(matrix, as_vi=as_vi), rng=0)
    assert found.convex.proved and found.potential.proved and not found.monotone
    a, b = (point["x"] for point in found.monotone.counterexample)
    assert (a - b) @ matrix @ (a - b) < 0


@pytest.mark.parametrize(("pull", "is_monotone"), [(0.99, True), (1.01, False)])
def test_a_large_game_is_judged_through_its_total(pull, is_monotone):
    game = hg.Game()
    x = game.leaders("x", 1600)
    game.vi(x, x - pull * x.sum() / 1600 - 1)
    found = hg.diagnose(game, rng=0)
    assert bool(found.monotone) == found.monotone.proved == is_monotone


def test_pang_fukushima_has_a_checkable_counterexample():
    found = hg.diagnose(problems.pang_fukushima()[0], rng=0)
    assert not found.convex and not found.monotone and not found.potential
    a, middle, b = (-p["x"][1] / 2 - max(0, 1 - p["x"].sum()) for p in found.convex.counterexample)
    assert middle > (a + b) / 2 and "leader x[1]" in repr(found.convex)


def test_what_is_true_but_has_no_proof_is_unrefuted():
    assert hg.diagnose(problems.cournot5()[0], rng=0).convex
    game, _ = single(lambda x: np.log(np.exp(x).sum()), 3, lower=-2, upper=2)
    found = hg.diagnose(game, rng=0)
    assert found.convex and found.monotone and not found.convex.proved
    assert "unrefuted" in repr(found.convex) and found.convex.counterexample is None


def test_noise_refutes_nothing():
    game = hg.Game()
    x = game.leaders("x", 2, lower=-1, upper=1)
    noise = game.random("noise", stats.norm(), size=2)
    game.minimize(x, x**2 / 100 + np.tanh(noise * (x + 2 * x[::-1])))
    found = hg.diagnose(game, rng=0)
    assert found.convex and found.monotone and found.potential


def test_a_feasible_set_that_is_not_convex_is_a_counterexample():
    for relation in (lambda x: x @ x >= 1, lambda x: x @ x == 1):
        game, x = single(lambda x: x.sum(), 2, lower=-2, upper=2)
        game.constrain(x, relation(x))
        assert not hg.diagnose(game, rng=0).convex


def test_proofs_use_bounds_supports_and_parameters():
    assert is_proved_convex(single(lambda x: x**3, lower=0)[0])
    assert not is_proved_convex(single(lambda x: x**3, lower=-1e-3)[0])
    assert not is_proved_convex(single(lambda x: x**2 - 1e-30 * x**4)[0])
    assert not is_proved_convex(single(lambda x: 1 / x**2)[0])
    assert is_proved_convex(single(lambda x: (x * np.log(x)).sum() + np.linalg.norm(x - 1), 3)[0])
    assert is_proved_convex(single(lambda x: x @ [[2, 1], [1, 1]] @ x + abs(x).sum(), 2)[0])
    assert not is_proved_convex(single(lambda x: x @ [[2, 2], [2, 1]] @ x, 2)[0])
    for law, risk, expected in [
        (stats.norm(1, 1), None, True),
        (stats.norm(1, 1), hg.CVaR(0.5), False),
        (stats.uniform(0, 1), hg.CVaR(0.5), True),
    ]:
        game = hg.Game()
        x = game.leader("x")
        game.minimize(x, game.parameter("sign", 1.0) * (game.random("a", law) * x**2), risk=risk)
        assert is_proved_convex(game) == expected and not is_proved_convex(game, {"sign": -1.0})


UNARY = [
    *(np.exp, np.log, np.log1p, np.sqrt, np.tanh, np.abs, np.square, np.negative),
    *(lambda a, p=p: a**p for p in (3.0, 5.0, 1.5, -1.0, -2.0, -0.5)),
    lambda a: 2.0**a,
    lambda a: a * np.log(a),
    lambda a: special.xlogy(a, 2 * a),
    *(np.sin, np.cos, np.arctan, special.expit),
    lambda a: 0.5 - 2 * a,
    lambda a: a + 1,
]
BINARY = [np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum]


def random_formula(rng, depth):
    if depth == 0:
        k, shift = rng.integers(2), rng.choice([0.0, 0.5, -1.0])
        return lambda x: x[k % len(x)] + shift
    a, b = (random_formula(rng, rng.integers(depth)) for _ in range(2))
    if rng.random() < 0.55:
        outer = UNARY[rng.integers(len(UNARY))]
        return lambda x: outer(a(x))
    join = BINARY[rng.integers(len(BINARY))]
    return lambda x: join(a(x), b(x))


def test_whatever_is_proved_convex_is_convex_on_a_convex_domain():
    rng, proved = np.random.default_rng(0), 0
    for _ in range(500):
        formula, size = random_formula(rng, 4), rng.integers(1, 3)
        low, high = np.sort(rng.choice([-3.0, -1.0, 0.0, 0.5, 2.0], 2, replace=False))
        try:
            if not is_proved_convex(single(formula, size, lower=low, upper=high)[0]):
                continue
        except hg.ModelError:
            continue
        proved += 1
        a, b = rng.uniform(low, high, (2, size, 400))
        with np.errstate(all="ignore"):
            chord, middle = (formula(a) + formula(b)) / 2, formula((a + b) / 2)
            assert (middle <= chord + 1e-9 * (1 + np.abs(chord)))[np.isfinite(chord)].all()
    assert proved > 120


def test_verdicts_equal_their_truth_values():
    game = hg.Game()
    x = game.leader("x", lower=-1, upper=1)
    game.minimize(x, -(x**2))
    found = hg.diagnose(game, rng=0)
    assert (found.convex, found.monotone, found.potential) == (False, np.False_, True)
    assert found.convex == found.monotone != found.potential
    assert {found.convex, found.potential} == {False, True}
