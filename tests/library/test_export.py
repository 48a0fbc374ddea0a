"""`hg.export`, and what the C library computes from its files."""

import ctypes

import embedding
import numpy as np
import problems
import pytest
from c_library import BAD_ARGUMENT, BUDGET, EMPTY_SET, MAX_SAMPLES, OK, TOLERANCE
from embedding import Loaded
from scipy import LowLevelCallable, stats

import hiergames as hg


@pytest.fixture
def exported(tmp_path):
    def load(game):
        hg.export(game, tmp_path / "game")
        return Loaded(tmp_path / "game")

    return load


@pytest.mark.parametrize(
    "problem",
    [
        *(problems.cournot5, problems.cournot5_capped, problems.river_basin, problems.electricity),
        *(problems.henderson_quandt, problems.capacity, problems.allaz_vila, problems.newsvendor),
        problems.shut_out,
    ],
)
def test_solves_reference_problems_from_afar(problem, exported):
    game, answers = problem()
    expected, loaded = np.ravel(answers[0][1]), exported(game)
    loaded.set(TOLERANCE, 2e-3)
    loaded.set(MAX_SAMPLES, 8e6)
    status, x = loaded.vrspp(0.5 * loaded.start() + np.arange(len(expected)))
    assert status == OK
    assert loaded.residual <= 2e-3
    assert problems.relative_error(x, expected) < 6e-3


@pytest.mark.parametrize(
    ("money", "quantity"), [(1, 1), (1e-7, 1), (1e7, 1), (1, 1e-4), (1, 1e3), (1e5, 1e-3)]
)
def test_parameters_may_change_the_scale(money, quantity, exported):
    loaded = exported(embedding.stackelberg())
    values = {"level": 12 * money, "slope": money / quantity, "cost": money * np.array([1, 6, 20])}
    for name, value in values.items():
        loaded.set_parameter(name, value)
    status, x = loaded.vrspp(loaded.start())
    assert status == OK
    assert problems.relative_error(x, embedding.stackelberg_answer(**values)) < 3e-3


def test_spent_budget_is_not_a_success(exported):
    loaded = exported(embedding.stackelberg())
    loaded.set(TOLERANCE, 1e-7)
    loaded.set(MAX_SAMPLES, 20_000)
    status, x = loaded.vrspp([0, 0, 0])
    assert status == BUDGET
    error = problems.relative_error(x, embedding.stackelberg_answer())
    assert error / 3 < loaded.residual < 3 * error + 1e-4


def test_game_without_a_solution_is_not_a_success(exported):
    game = hg.Game()
    x = game.leader("x", lower=0)
    game.minimize(x, game.parameter("curvature", 1.0) * x**2 - x)
    loaded = exported(game)
    loaded.set_parameter("curvature", 0)
    loaded.set(MAX_SAMPLES, 100_000)
    assert loaded.vrspp([1])[0] != OK


def test_bounds_and_constraints_follow_parameters(exported):
    game = hg.Game()
    x = game.leader("x", 2, lower=game.parameter("least", 0.0))
    game.minimize(x, ((x - [2, 3]) ** 2).sum())
    game.constrain(x, x.sum() <= game.parameter("total", 3.0))
    loaded = exported(game)
    loaded.set_parameter("least", 2)
    assert loaded.vrspp([0, 0])[0] == EMPTY_SET
    loaded.set_parameter("total", 4.5)
    status, found = loaded.vrspp([0, 0])
    assert status == OK
    np.testing.assert_allclose(found, [2, 2.5], atol=3e-3)


def test_expected_constraint_and_zero_equilibrium(exported):
    game = hg.Game()
    noise = game.random("noise", stats.norm(0, 1))
    x, z = game.leader("x"), game.leader("z")
    game.minimize(x, (x - 9 - noise) ** 2)
    game.minimize(z, (z - noise) ** 2)
    game.constrain(x, hg.expect(x - game.parameter("cap", 5.0) + noise) <= 0)
    loaded = exported(game)
    loaded.set(TOLERANCE, 5e-3)
    for cap, expected in (7, 7), (20, 9), (3, 3):
        loaded.set_parameter("cap", cap)
        status, found = loaded.vrspp([0, 1])
        assert status == OK
        np.testing.assert_allclose(found, [expected, 0], atol=0.08)


@pytest.mark.parametrize("make", [embedding.assorted, embedding.tabulated])
def test_pseudo_gradient_matches_python(make, exported):
    game = make()
    loaded = exported(game)
    x = 0.7 * loaded.start()
    point = {"x": x[0]} if len(x) == 1 else {"x": x[:2], "z": x[2:]}
    expected = hg.pseudo_gradient(game, point, samples=40_000, rng=0)
    status, gradient = loaded.pseudo_gradient(x, 40_000)
    assert status == OK
    np.testing.assert_allclose(gradient, np.hstack([*expected.values()]), atol=0.08)
    assert (gradient == loaded.pseudo_gradient(x, 40_000)[1]).all()
    assert (gradient != loaded.pseudo_gradient(x, 40_000, seed=1)[1]).any()


def test_game_without_leaders_has_a_reaction(exported):
    loaded = exported(problems.three_node()[0])
    status, y = loaded.reaction([], [])
    assert status == OK
    np.testing.assert_allclose(y[:2], [90, 60])
    assert loaded.vrspp([])[0] == BAD_ARGUMENT


def test_simulators_are_refused_by_name(tmp_path):
    def wind_farm(x):
        return x

    prototype = ctypes.CFUNCTYPE(
        ctypes.c_int, *[ctypes.POINTER(ctypes.c_double)] * 2, ctypes.c_void_p
    )
    for function, name in (wind_farm, "wind_farm"), (LowLevelCallable(prototype(int)), "simulator"):
        game = hg.Game()
        x = game.leader("x")
        game.minimize(x, x**2 + hg.external(function, x))
        with pytest.raises(hg.ModelError, match=name):
            hg.export(game, tmp_path / "game")
    assert not list(tmp_path.iterdir())


def test_jumping_price_is_refused(tmp_path):
    with pytest.raises(hg.ModelError, match=r"followers y.* jumps"):
        hg.export(problems.merit_order()[0], tmp_path / "game")


def test_table_is_stored_once_and_exports_repeat(tmp_path):
    table = np.random.default_rng(0).random(50_000)
    game = hg.Game()
    x = game.leader("x")
    game.minimize(x, (x - game.scenarios("w", table)) ** 4)
    for name in "ab":
        hg.export(game, tmp_path / name)
    data = (tmp_path / "a").read_bytes()
    assert data.count(table.tobytes()) == 1
    assert data == (tmp_path / "b").read_bytes()


def test_failed_write_names_the_path_and_leaves_nothing(tmp_path):
    (tmp_path / "folder").mkdir()
    for path in tmp_path / "folder", tmp_path / "missing" / "game":
        with pytest.raises(OSError, match=path.name):
            hg.export(embedding.stackelberg(), path)
    assert [path.name for path in tmp_path.rglob("*")] == ["folder"]
