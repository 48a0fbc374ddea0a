"""Constraints as users write them, against projections known in closed form."""

import numpy as np
import pytest

import hiergames as hg
from hiergames._compiler.feasible_sets import RowReader, recognise
from hiergames._graph.operations import CONSTANT, LINEAR, PARAMETER
from hiergames._kernels.projections import Region
from hiergames._kernels.status import Status


def game_of(count, size=None, **bounds):
    game = hg.Game()
    x = game.leaders("x", count, size, **bounds)
    game.vi(x, x)
    return game, x


def plan_of(game, private_only=False):
    return recognise(game._snapshot(), private_only=private_only)


def project(plan, point, parameters=()):
    g, values = plan.graph, []
    for op, args, data in zip(g.op, g.args, g.data, strict=True):
        inputs = [values[arg] for arg in args]
        if op is CONSTANT or op is PARAMETER:
            values.append(data if op is CONSTANT else parameters[data])
        else:
            values.append(np.dot(data[0], inputs) + data[1] if op is LINEAR else op.value(*inputs))
    status, x = Region(plan.layout, [values[node] for node in plan.numbers]).project(point)
    return x if status == Status.OK else status


def test_rows_of_one_variable_tighten_the_box():
    game, x = game_of(3, lower=-5, upper=5)
    cap = game.parameter("cap", 1.0)
    for relation in (2 * x[0] <= cap, 1 - x[1] <= 3, x[2] == 4, x[0] <= 3):
        game.constrain(x, relation)
    plan = plan_of(game)
    assert plan.pieces == [] and plan.rows == {0, 1, 2, 3}
    assert project(plan, [9, -9, 0], [4]) == pytest.approx([2, -2, 4])
    assert project(plan, [9, -9, 0], [-11]) == Status.EMPTY_SET


def test_a_coefficient_that_is_a_parameter_may_take_either_sign():
    game, x = game_of(1)
    game.constrain(x, game.parameter("a", 1.0) * x <= 2)
    assert project(plan_of(game), [9], [2]) == pytest.approx([1])
    assert project(plan_of(game), [-9], [-1]) == pytest.approx([-2])


def test_shared_rows_join_private_simplices_unless_excluded():
    game, x = game_of(2, 2, lower=0)
    game.constrain(x, x[:, 0].sum() / game.parameter("d", 2.0) <= 0.25, shared=True)
    game.constrain(x, x.sum(axis=1) == 1)
    whole, private = plan_of(game), plan_of(game, True)
    assert (whole.pieces, whole.rows) == ([(0, 1, 2, 3)], {0, 1, 2})
    assert (private.pieces, private.rows) == ([(0, 1), (2, 3)], {1, 2})
    assert project(whole, [3, 0, 3, 0], [2]) == pytest.approx([0.25, 0.75] * 2)
    assert project(private, [3, 0, 3, 0], [2]) == pytest.approx([1, 0] * 2)


@pytest.mark.parametrize(
    "relation",
    [
        lambda x, c, r: np.linalg.norm(x - c) <= r,
        lambda x, c, r: 3 * np.linalg.norm(2 * c - 2 * x) <= 6 * r,
        lambda x, c, r: ((x - c) ** 2).sum() <= r**2,
        lambda x, c, r: np.sqrt(np.square(x - c).sum()) <= r,
        lambda x, c, r: 2 * c @ x + r * r >= x @ x + c @ c,
    ],
)
def test_every_spelling_of_a_ball(relation):
    game, x = game_of(1, 2)
    game.constrain(x, relation(x[0], game.parameter("c", [0.0, 0.0]), game.parameter("r", 1.0)))
    assert project(plan_of(game), [7, 10], [1, 2, 5]) == pytest.approx([4, 6])


def test_a_negative_radius_is_empty():
    game, x = game_of(1, 2)
    game.constrain(x, np.linalg.norm(x[0]) <= game.parameter("r", 1.0))
    assert project(plan_of(game), [0, 0], [-1]) == Status.EMPTY_SET


@pytest.mark.parametrize(
    "relation",
    [
        lambda x, noise: x @ x >= 1,
        lambda x, noise: x @ x == 1,
        lambda x, noise: np.linalg.norm(x) >= 1,
        lambda x, noise: x[0] ** 2 + 2 * x[1] ** 2 <= 1,
        lambda x, noise: x[0] ** 2 + x[1] <= 1,
        lambda x, noise: x[0] * x[1] <= 1,
        lambda x, noise: x.sum() ** 2 <= 1,
        lambda x, noise: 1 / x[0] + x[1] <= 1,
        lambda x, noise: hg.expect(noise * x[0] + x[1]) <= 1,
    ],
)
def test_other_sets_are_left_to_multipliers(relation):
    game, x = game_of(1, 2)
    game.constrain(x, relation(x[0], game.scenarios("noise", [1.0, 2.0])))
    assert plan_of(game).rows == set()


def test_a_row_that_does_not_bind_all_who_are_in_it_is_left():
    game, x = game_of(2)
    game.constrain(x, x + x.sum() <= 1, shared=False)
    z = game.leader("z")
    game.vi(z, z)
    game.constrain(z, x[0] <= 1 + 0 * z)
    assert plan_of(game).rows == set()


def test_a_ball_gives_way_to_a_polyhedron_on_its_coordinates():
    game, x = game_of(1, 2)
    game.constrain(x, x[0] @ x[0] <= 1)
    game.constrain(x, x.sum() <= 1)
    assert plan_of(game).rows == {1}


def test_many_rows_through_one_sum_take_linear_work(monkeypatch):
    reads = []
    read = RowReader.read
    monkeypatch.setattr(RowReader, "read", lambda self, row: reads.append(row) or read(self, row))
    game, x = game_of(1000, 2, lower=0)
    game.constrain(x, x[:, 0] + x.sum() <= 5000, shared=True)
    game.constrain(x, x.sum(axis=1) <= 1)
    plan = plan_of(game)
    assert plan.rows == set(range(1000, 2000)) and len(plan.pieces) == 1000
    assert len(reads) < 1200
