import complementarity_problems as problems
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear

import hiergames as hg


def test_matches_bounded_least_squares():
    rng = np.random.default_rng(0)
    design, targets = rng.normal(size=(30, 15)), 3 * rng.normal(size=(8, 30))
    upper = np.r_[np.full(10, 0.4), np.full(5, np.inf)]
    y = hg.solve_lcp(design.T @ design, -targets @ design, lower=-0.2, upper=upper)
    expected = [lsq_linear(design, b, (-0.2, upper), method="bvls", tol=1e-14).x for b in targets]
    np.testing.assert_allclose(y, expected, atol=1e-10)


@pytest.mark.parametrize(
    "matrix",
    [
        [[2, 1], [0, 2]],
        np.asfortranarray([[2, 1], [0, 2]], dtype=np.float32),
        sparse.csc_matrix([[2, 1], [0, 2]]),
        sparse.coo_array(([1, 1, 1, 2], ([0, 0, 0, 1], [0, 0, 1, 1]))),
    ],
)
def test_takes_any_kind_of_matrix(matrix):
    np.testing.assert_array_equal(hg.solve_lcp(matrix, (-4, -4)), [1, 2])


def test_empty_inputs_keep_their_shape():
    assert hg.solve_lcp(np.eye(2), np.empty((0, 2))).shape == (0, 2)
    assert hg.solve_lcp(np.empty((0, 0)), []).shape == (0,)


@pytest.mark.parametrize("n", [6, 20])
def test_threads_do_not_change_a_bit(n):
    rng = np.random.default_rng(n)
    problem = problems.programme(rng, n)
    q = np.array([problem.replanted(rng).q for _ in range(700)])
    box = {"lower": problem.lower, "upper": problem.upper}
    one, two, three = (hg.solve_lcp(problem.matrix, q, **box, threads=t) for t in (1, 2, 3))
    np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(one, three)


def test_names_the_first_sample_without_a_solution():
    q = np.ones((2000, 2))
    q[[1300, 1900], 1] = -1
    with pytest.raises(hg.SolveError, match="no solution for sample 1300"):
        hg.solve_lcp([[1, 0], [0, 0]], q, threads=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"M": np.ones((2, 3))}, "square"),
        ({"M": 1.0}, "square"),
        ({"M": np.broadcast_to(1.0, (10**5, 10**5))}, "the limit is 250,000,000"),
        ({"M": [[1, 0], [np.nan, 1]]}, r"M has a missing value \(NaN\) at \[1, 0\]"),
        ({"M": np.array([[1, 0], [np.nan, 1]])}, r"M\[1, 0\] is nan"),
        ({"M": sparse.csr_array(1j * np.eye(2))}, "M is complex"),
        ({"M": [[1, 0], [1]]}, "M is ragged"),
        ({"q": [1, 2, 3]}, r"q must have shape \(2,\)"),
        ({"q": np.array([[1, 2], [3, np.inf]])}, r"q\[1, 1\] is inf"),
        ({"q": ["1", "2"]}, "q must hold real numbers"),
        ({"q": np.array(["1", "2"], dtype=object)}, "the text '1'"),
        ({"q": [np.ma.array([1.0, 2.0], mask=[0, 1])]}, r"masked value at \[0, 1\]"),
        ({"lower": [0, 0, 0]}, "lower must be a number"),
        ({"upper": np.nan}, "upper has a missing value"),
        ({"upper": None}, "for no limit, write -np.inf or np.inf"),
        ({"upper": [1, -1]}, "for entry 1"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(hg.ModelError, match=message):
        hg.solve_lcp(**{"M": np.eye(2), "q": [1, 2], **change})


def test_takes_sparse_right_hand_sides():
    q = sparse.csr_array([[-4.0, 0.0], [0.0, -6.0]])
    np.testing.assert_allclose(hg.solve_lcp(2 * np.eye(2), q), [[2, 0], [0, 3]])
