"""Projections against the conditions that define them."""

import numpy as np
import pytest
from scipy import optimize

from hiergames._kernels.projections import Region
from hiergames._kernels.status import Status


def polyhedron(lower, upper, A, b, equalities=0):
    rows, n = np.shape(A)
    layout = [n, 1, 0, n, rows, equalities, *range(n)]
    return Region(layout, np.concatenate([lower, upper, np.column_stack([A, b]).ravel()]))


def ball(lower, upper, centre, squared_radius):
    n = len(centre)
    return Region([n, 1, 1, n, 1, 0, *range(n)], [*lower, *upper, *centre, squared_radius])


def box_around(rng, inside, unit):
    widths = rng.choice([0, 0.5, 1, 2, np.inf], (2, len(inside))) * unit
    return inside - widths[0], inside + widths[1]


def random_polyhedron(rng, rows, scaled):
    """A nonempty one with ties, zero and repeated rows and fixed variables."""
    n = rng.integers(1, 13)
    A = rng.integers(-2, 3, (rows, n)) * 1.0 if rng.random() < 0.5 else rng.normal(size=(rows, n))
    for i in range(rows):
        if rng.random() < 0.25:
            A[i] = A[rng.integers(rows)] * rng.choice([0, 1, -1, 3])
    unit = 10 ** rng.uniform(-3, 3, n) if scaled else np.ones(n)
    weight = 10 ** rng.uniform(-3, 3, rows) if scaled else np.ones(rows)
    A, inside = weight[:, None] * A / unit, rng.integers(-2, 3, n) * unit
    equalities = rng.integers(rows + 1) * rng.integers(2)
    slack = rng.choice([0, 0, 1], rows) * weight * (np.arange(rows) >= equalities)
    return *box_around(rng, inside, unit), A, A @ inside + slack, equalities, inside, unit


def assert_in_cone(vector, normals, tolerance):
    lengths = np.linalg.norm(normals, axis=1)
    normals = np.vstack([normals[lengths > 0] / lengths[lengths > 0, None], 0 * vector])
    weights = optimize.lsq_linear(normals.T, vector, (0, np.inf), "bvls", tol=1e-15).x
    assert np.linalg.norm(weights @ normals - vector) <= tolerance + 1e-12 * weights.sum()


def bound_normals(x, lower, upper, slack):
    eye = np.eye(len(x))
    return np.vstack([-eye[x <= lower + slack], eye[x >= upper - slack]])


def check_polyhedron(seed, rows, scaled):
    rng = np.random.default_rng([seed, rows])
    lower, upper, A, b, equalities, inside, unit = random_polyhedron(rng, rows, scaled)
    y = inside + rng.integers(-4, 5, len(unit)) * rng.choice([1, 0.37, 1e3]) * unit
    status, x = polyhedron(lower, upper, A, b, equalities).project(y)
    assert status == Status.OK
    assert (lower <= x).all() and (x <= upper).all()
    A, b = np.vstack([A, -A[:equalities]]), np.concatenate([b, -b[:equalities]])
    reach = np.abs(y).max() + np.abs(x).max()
    slack = 1e-10 * reach * np.linalg.norm(A, axis=1)
    assert (A @ x - b <= slack).all()
    assert np.linalg.norm(x - y) <= np.linalg.norm(inside - y) + 1e-7 * reach
    normals = np.vstack([A[A @ x - b >= -slack], bound_normals(x, lower, upper, 1e-10 * reach)])
    assert_in_cone(y - x, normals, 1e-6 * reach)


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 5, 20])
def test_polyhedra_meet_the_optimality_conditions(rows, scaled):
    for seed in range(150):
        check_polyhedron(seed, rows, scaled)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_contradiction_among_rows_is_an_empty_set(scaled):
    rng = np.random.default_rng(1)
    for _ in range(300):
        lower, upper, A, b, equalities, inside, unit = random_polyhedron(rng, 5, scaled)
        size = np.abs(A) @ unit + np.abs(b)
        mix = rng.integers(0, 3, 5) / np.where(size > 0, size, 1)
        region = polyhedron(lower, upper, [*A, -mix @ A], [*b, -mix @ b - 0.01], equalities)
        assert region.project(inside)[0] == Status.EMPTY_SET


@pytest.mark.parametrize("n", [1, 3, 50, 5000])
@pytest.mark.parametrize("spread", [1e-3, 1, 1e3])
def test_simplex_agrees_with_sorting(n, spread):
    y = np.round(np.random.default_rng(n).normal(size=(10, n)), 2) * spread
    ordered = -np.sort(-y)
    level = ((ordered.cumsum(axis=1) - 1) / np.arange(1, n + 1)).max(axis=1, keepdims=True)
    status, x = polyhedron(np.zeros(n), np.full(n, np.inf), np.ones((1, n)), [1], 1).project(y)
    assert status == Status.OK
    np.testing.assert_allclose(x, np.maximum(y - level, 0), atol=1e-11)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("far", [1e6, 1e12, 1e15])
def test_a_distant_point_lands_on_the_set(rows, far):
    region = polyhedron([0] * 3, [np.inf] * 3, np.ones((rows, 3)), [1] * rows, 1)
    status, x = region.project([far, far / 3, -far])
    assert status == Status.OK
    assert x[0] == pytest.approx(1) and x[1] == x[2] == 0


def test_balls_within_boxes_meet_the_optimality_conditions():
    rng = np.random.default_rng(2)
    for _ in range(400):
        n, unit = rng.integers(1, 9), 10 ** rng.uniform(-6, 6)
        inside, centre, y = rng.integers(-3, 4, (3, n)) * unit * np.array([[1], [1], [2.5]])
        lower, upper = box_around(rng, inside, unit)
        radius = np.linalg.norm(inside - centre) + rng.choice([0.01, 1]) * unit
        status, x = ball(lower, upper, centre, radius**2).project(y)
        assert status == Status.OK
        gap = np.linalg.norm(x - centre) / radius - 1
        assert gap < 1e-12 and (lower <= x).all() and (x <= upper).all()
        normals = [(x - centre) * (gap > -1e-12), *bound_normals(x, lower, upper, 1e-12 * unit)]
        assert_in_cone((y - x) / unit, np.array(normals), 1e-9)


def test_sets_of_one_point_and_of_none():
    assert ball([3, 4], [9, 9], [0, 0], 25).project([7, 8])[1].tolist() == [3, 4]
    assert ball([-9, -9], [9, 9], [1, 2], 0).project([7, 8])[1].tolist() == [1, 2]
    status, x = polyhedron([0.1] * 3, [1] * 3, [[1, 1, 1]], [0.3]).project([1, 2, 3])
    assert status == Status.OK and x == pytest.approx(0.1)
    for region in (
        ball([3, 4], [9, 9], [0, 0], 24.9),
        ball([-9, -9], [9, 9], [0, 0], -1),
        polyhedron([0, 0], [1, 1], [[1, 1]], [2.1], 1),
        polyhedron([0, 0], [1, 1], [[0, 0]], [-1e-9]),
        polyhedron([0, 0], [1, 1], [[0, 0], [1, 1]], [-1e-9, 1]),
        Region([2, 0], [0, 1, 1, 0.9]),
    ):
        assert region.project([0, 0])[0] == Status.EMPTY_SET


def test_pieces_move_their_own_coordinates_and_numbers_reload():
    layout = [5, 2, 0, 2, 1, 0, 4, 0, 1, 2, 1, 0, 1, 3]
    numbers = [0] * 5 + [9, 9, 1, 9, 9] + [1, 1, 2] + [0, 0, 25]
    region, y = Region(layout, numbers), [3, 6, 7, 8, 3]
    assert region.project(y)[1] == pytest.approx([1, 3, 1, 4, 1])
    assert region.project_piece(1, y)[1] == pytest.approx([3, 3, 7, 4, 3])
    assert region.load([*numbers[:12], np.inf, 0, 0, np.inf]) == Status.OK
    assert region.project(y)[1] == pytest.approx([3, 6, 1, 8, 3])
    for j in range(5):
        assert region.project(np.where(np.arange(5) == j, np.nan, y))[0] == Status.NOT_FINITE
    for j in range(len(numbers)):
        assert region.load([*numbers[:j], np.nan, *numbers[j + 1 :]]) == Status.NOT_FINITE


@pytest.mark.parametrize(
    "layout",
    [
        [],
        [-1, 0],
        [2, 1],
        [2, 0, 0],
        [2, 1, 0, 2, 1, 0, 0, 2],
        [2, 1, 0, 2, 1, 0, 1, 1],
        [2, 1, 0, 3, 1, 0, 0, 1],
        [2, 1, 0, 2, 1, 2, 0, 1],
        [2, 1, 1, 2, 2, 0, 0, 1],
        [2, 1, 7, 2, 1, 0, 0, 1],
        [2, 1, 0, 2, 2**31 - 1, 0, 0, 1],
    ],
)
def test_malformed_layouts_are_refused(layout):
    with pytest.raises(ValueError, match="malformed"):
        Region(layout, [])


def one_row_sets(rng, n):
    lower, upper = -rng.exponential(size=n), rng.exponential(size=n)
    free, uneven = np.full(n, np.inf), rng.normal(size=(1, n)) * 10.0 ** rng.integers(-9, 1, n)
    yield polyhedron(np.zeros(n), free, np.ones((1, n)), np.ones(1), 1)
    yield polyhedron(np.zeros(n), free, np.ones((1, n)), np.ones(1))
    yield polyhedron(lower, upper, rng.normal(size=(1, n)), np.zeros(1), 1)
    yield polyhedron(lower, upper, uneven, np.zeros(1), 1)
    yield ball(-free, free, rng.normal(size=n), 2.0)
    yield ball(lower, upper, np.zeros(n), 1.0)


@pytest.mark.parametrize("n", [1, 3, 50])
def test_a_batch_agrees_with_its_points_one_by_one_at_every_width(n, monkeypatch):
    rng = np.random.default_rng(n)
    points = rng.normal(size=(61, n)) * 10.0 ** rng.integers(-2, 5, (61, 1))
    points[0], found = 0, []
    for level in ("portable", "avx2", "best"):
        monkeypatch.setenv("HIERGAMES_SIMD", level)
        found.append([])
        for region in one_row_sets(np.random.default_rng(0), n):
            status, together = region.project(points)
            assert status == Status.OK
            alone = np.array([region.project(point)[1] for point in points])
            assert (1e-12 * (1 + np.abs(points).max(axis=1)) >= np.abs(together - alone).T).all()
            assert region.project(np.vstack([points, np.full(n, np.inf)]))[0] == Status.NOT_FINITE
            found[-1].append(together.tobytes())
    assert found[0] == found[1] == found[2]
