"""Random streams against SciPy and against the properties that define them."""

import numpy as np
import pytest
from scipy import special, stats

from hiergames._kernels import streams
from hiergames._sampling.sobol import sobol_directions

DIRECTIONS = sobol_directions(8)


def test_direction_numbers_give_scipys_points():
    directions = sobol_directions(300)
    assert directions.shape == (300, 32)
    np.testing.assert_array_equal(directions[:64], sobol_directions(64))
    points = stats.qmc.Sobol(300, scramble=False).random(1024)
    # In Gray-code order, point 2**(j + 1) - 1 is direction j.
    np.testing.assert_array_equal(points[2 ** np.arange(1, 11) - 1].T, directions[:, :10] / 2**32)
    assert sobol_directions(0).shape == (0, 32)


@pytest.mark.parametrize("quasi", [False, True])
@pytest.mark.parametrize("first", [0, 12345, 2**32 - 150, 2**50 + 3])
def test_a_draw_depends_on_its_address_alone(quasi, first, monkeypatch):
    whole = streams.uniforms(7, quasi, DIRECTIONS, 10, first, 300)
    normals = streams.normal_quantiles(whole)
    assert ((whole > 0) & (whole < 1)).all() and len(np.unique(whole)) == whole.size
    for level in ("portable", "avx2", ""):
        monkeypatch.setenv("HIERGAMES_SIMD", level)
        np.testing.assert_array_equal(streams.normal_quantiles(whole), normals)
        for start, count in ((0, 1), (1, 63), (70, 131), (299, 1), (5, 0)):
            part = streams.uniforms(7, quasi, DIRECTIONS, 10, first + start, count)
            np.testing.assert_array_equal(part, whole[start : start + count])


def test_independent_draws_are_uniform_across_samples_dimensions_and_keys():
    keys = [0, 1, streams.derive_key(0, 0), streams.derive_key(0, 1)]
    u = np.hstack([streams.uniforms(key, False, None, 3, 0, 100_001) for key in keys])
    cells = (16 * np.hstack([u[1:], u[:-1, :2], u[1:, :1] * 2**48 % 1])).astype(int).T
    for i, a in enumerate(cells):
        for b in cells[:i]:
            assert 1e-5 < stats.chisquare(np.bincount(16 * a + b)).pvalue < 1 - 1e-5


@pytest.mark.parametrize("first", [0, 3 * 1024])
def test_scrambling_keeps_the_net(first):
    u = streams.uniforms(3, True, DIRECTIONS, 8, first, 1024)
    assert (np.arange(1024) == np.sort((u * 1024).astype(int), axis=0).T).all()
    for bits in range(11):
        cells = (u[:, :2] * [2**bits, 2 ** (10 - bits)]).astype(int)
        assert len(np.unique(cells, axis=0)) == 1024


@pytest.mark.parametrize("n", [64, 1024])
def test_replicate_errors_are_those_of_owens_scramble(n):
    means = [streams.uniforms(key, True, DIRECTIONS, 2, 0, n).mean(axis=0) for key in range(2000)]
    errors = (np.ravel(means) - 0.5) * np.sqrt(12 * n**3)
    assert stats.kstest(errors, "norm").pvalue > 1e-3
    assert abs(errors.var() - 1) < 0.1 and abs(stats.kurtosis(errors)) < 0.4


def test_normal_quantile():
    tails = 10.0 ** -np.linspace(0.4, 323, 5000)
    u = np.concatenate([np.linspace(0, 1, 20001), tails, 1 - tails, [np.nan, -1, 2]])
    np.testing.assert_allclose(streams.normal_quantiles(u), special.ndtri(u), rtol=1e-13)


def test_table_functions_accept_any_table():
    rng = np.random.default_rng(0)
    odd = [np.nan, np.inf, -np.inf, -1, 0, 0.5, 1, 3, 400, 1e18, 1e300]
    u = np.concatenate([odd, rng.random(50)])
    for length in [*range(1, 12), 417, 418, 429, 430, 431, 1000] * 20:
        table = rng.choice(odd, length)
        outcomes = streams.table_outcomes(table, u)
        assert ((outcomes >= 0) & (outcomes <= 2**52) & (outcomes % 1 == 0)).all()
        assert np.isnan(streams.table_quantiles(table, u)).all() or length >= 430
