"""Laws, and the operations that draw from them, against SciPy."""

import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

from hiergames import ModelError
from hiergames._compiler.backend.draws import Draws, enumeration
from hiergames._graph import operations as ops
from hiergames._graph.graph import Graph
from hiergames._graph.operations import CONSTANT, LINEAR
from hiergames._kernels import streams
from hiergames._model.distributions.laws import distribution_law, table_law

TAILS = 2.0 ** -np.arange(8, 54)
BULK = streams.uniforms(0, False, None, 1, 0, 2000).ravel()
GRID = (np.arange(2**16) + 0.5) / 2**16
needs_new_kind = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")


def law_of(distribution, size=None):
    return pickle.loads(pickle.dumps(distribution_law("d", distribution, size)[0]))


def model_of(*laws):
    return SimpleNamespace(cache={}, randoms=[SimpleNamespace(law=law) for law in laws])


def run(laws, u, exact=None):
    """A row for each entry and a last one of weights. `u` has a row per dimension, or just one."""
    g, values = Graph(), []
    draws = Draws(g, model_of(*laws), exact)
    nodes = [*map(draws.node, range(sum(len(law.mean) for law in laws))), draws.weight()]
    count, tables = u.shape[-1], draws.tables
    rules = {
        CONSTANT: lambda data: np.full(count, data),
        LINEAR: lambda data, *terms: np.dot(data[0], terms) + data[1],
        ops.UNIFORM: lambda data: u if u.ndim == 1 else u[data],
        ops.DIGIT: lambda data: np.arange(count) // data[0] % data[1],
        ops.NORMAL_QUANTILE: lambda data, a: streams.normal_quantiles(a),
        ops.QUANTILE: lambda data, a: streams.table_quantiles(tables[data[0]], a),
        ops.SEARCH: lambda data, a: streams.table_outcomes(tables[data[0]], a),
        ops.LOOKUP: lambda data, a: tables[data[0]][a.astype(int) * data[1] + data[2]],
    }
    for op, args, data in zip(g.op, g.args, g.data, strict=True):
        inputs = [values[arg] for arg in args]
        values.append(rules[op](data, *inputs) if op in rules else op.value(*inputs))
    return np.array([values[node] for node in nodes])


def quantiles(law, u):
    return run([law], u)[:-1]


CONTINUOUS = [
    stats.uniform(3, 4),
    stats.norm(-1, 1e-6),
    stats.lognorm(0.7, 1, 2),
    stats.expon(scale=3),
    stats.weibull_min(c=1.7),
    stats.pareto(2.5),
    stats.lomax(3),
    stats.logistic(1, 2),
    stats.gumbel_r(1, 2),
    stats.rayleigh(),
    stats.loguniform(0.01, 50),
    stats.gamma(0.3, scale=1e9),
    stats.gamma(200),
    stats.beta(0.7, 2.5),
    stats.t(3),
    stats.triang(0.3, 5, 2),
    stats.laplace_asymmetric(2),
    stats.truncnorm(-1, 2),
    stats.genpareto(0.4),
]


@pytest.mark.parametrize("d", CONTINUOUS, ids=lambda d: d.dist.name)
def test_continuous_quantiles_and_means(d):
    law, spread = law_of(d), d.ppf(0.75) - d.ppf(0.25)
    x = quantiles(law, np.concatenate([BULK, TAILS, 1 - TAILS]))[0]
    expected = np.concatenate([d.ppf(BULK), d.ppf(TAILS), d.isf(TAILS)])
    np.testing.assert_allclose(x, expected, rtol=1e-8, atol=2e-8 * spread)
    assert law.mean[0] == pytest.approx(d.mean(), abs=1e-8 * spread)
    assert (law.low[0], law.high[0]) == d.support()
    assert law.low[0] <= x.min() and x.max() <= law.high[0]


@pytest.mark.parametrize(
    "d", [stats.cauchy(), stats.t(1), stats.pareto(0.9), stats.invweibull(0.4), stats.zipf(1.5)]
)
def test_a_mean_that_does_not_exist_is_nan(d):
    assert np.isnan(law_of(d).mean[0])


def test_a_quantile_that_scipy_gets_wrong_is_not_copied():
    # In some releases this ppf is 0.5 at 2**-52. Near zero the CDF is 15 sqrt(x) / 8.
    x = quantiles(law_of(stats.beta(0.5, 3)), TAILS)[0]
    np.testing.assert_allclose(x, (8 * TAILS / 15) ** 2, atol=1e-9)


def test_gaps_are_never_drawn():
    d = stats.rv_histogram(([1, 0, 2, 0, 4], np.arange(6.0)))
    np.testing.assert_allclose(quantiles(law_of(d), BULK)[0], d.ppf(BULK), atol=1e-9)

    class Gapped(stats.rv_continuous):
        def _pdf(self, x):
            return np.where((x < 0.3) | (x > 2.3), 1.0, 0.0)

    u = np.concatenate([BULK, 0.3 + np.arange(-99, 99) * 2.0**-52])
    law = law_of(Gapped(a=0, b=3))
    x = quantiles(law, u)[0]
    np.testing.assert_allclose(x[:2000], BULK + 2 * (BULK > 0.3), atol=1e-8)
    assert (np.abs(x - 1.3) > 1 - 1e-9).all() and law.mean[0] == pytest.approx(1.9, abs=1e-8)


def test_distributions_with_only_a_density_or_a_cdf():
    class Density(stats.rv_continuous):
        def _pdf(self, x):
            return math.exp(-((x.item() - 30) ** 2) / 2) / math.sqrt(2 * math.pi)

    class Cumulative(stats.rv_continuous):
        def _cdf(self, x):
            return special.ndtr(x - 30)

    for family in (Density, Cumulative):
        law = law_of(family())
        np.testing.assert_allclose(quantiles(law, BULK)[0], 30 + special.ndtri(BULK), atol=2e-8)
        assert law.mean[0] == pytest.approx(30, abs=1e-8)


@pytest.mark.parametrize(
    ("d", "outcomes"),
    [
        (stats.bernoulli(0.3), 2),
        (stats.bernoulli(1.0), 1),
        (stats.binom(12, 0.4, loc=-2), 13),
        (stats.randint(-3, 9), 12),
        (stats.randint(0, 10**9), 0),
        (stats.poisson(4), 0),
        (stats.poisson(3e5), 0),
        (stats.skellam(3, 5), 0),
        (stats.geom(0.01), 0),
        (stats.rv_discrete(values=([0.5, 2, 7], [0.25, 0, 0.75])), 2),
    ],
)
def test_discrete_quantiles_and_means(d, outcomes):
    law = law_of(d)
    np.testing.assert_array_equal(quantiles(law, BULK[:200])[0], d.ppf(BULK[:200]))
    assert law.atomic and law.outcomes == (outcomes,)
    assert law.mean[0] == pytest.approx(d.mean(), rel=1e-9)


def test_very_wide_discrete_laws_keep_their_shape():
    law = law_of(stats.geom(1e-7))
    x = quantiles(law, BULK)[0]
    np.testing.assert_allclose(x, stats.geom(1e-7).ppf(BULK), rtol=2e-4)
    assert (x % 1 == 0).all() and law.mean[0] == pytest.approx(1e7, rel=1e-7)


def test_array_arguments_broadcast_share_tables_and_are_copied():
    scale = np.array([[1.0], [5.0]])
    law, shape = distribution_law("d", stats.gamma([2, 3, 2], scale=scale), (4, 2, 3))
    scale[:] = 0
    expected = stats.gamma([2, 3, 2], scale=[[1], [5]]).ppf(BULK[:24].reshape(shape))
    np.testing.assert_allclose(quantiles(law, BULK[:24, None]).reshape(shape), expected, rtol=1e-7)
    draws = Draws(Graph(), model_of(law))
    assert len({draws.node(serial) for serial in range(24)}) == 24 and len(draws.tables) == 2


@needs_new_kind
def test_distributions_of_the_new_kind():
    normal = stats.Normal(mu=[1, 2], sigma=0.5)
    for d in (
        normal,
        3 * stats.Uniform(a=1, b=[2, 4]) + 1,
        stats.exp(normal),
        stats.truncate(stats.Normal(), [0, 1], 2),
        stats.make_distribution(stats.gamma)(a=[1.5, 4]),
    ):
        law = law_of(d)
        np.testing.assert_allclose(quantiles(law, BULK), d.icdf(BULK[:, None]).T, atol=1e-7)
        np.testing.assert_allclose(law.mean, d.mean(), rtol=1e-7)
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=9, sigma=2)]
    mixture = stats.Mixture(parts, weights=[0.3, 0.7])
    law = law_of(mixture)
    np.testing.assert_allclose(mixture.cdf(quantiles(law, BULK)[0]), BULK, atol=1e-8)
    assert law.mean[0] == pytest.approx(6.3, abs=1e-8)


def test_multivariate_normal_with_a_singular_covariance_in_mixed_units():
    factor = np.array([[1, 0], [2, 1], [3, 1], [0, 0]]) * np.array([[1e4], [1], [1e-5], [1]])
    d = stats.multivariate_normal([1, 2, 0, 4], factor @ factor.T, allow_singular=True)
    law, shape = distribution_law("d", d, 2)
    assert shape == (2, 4) and law.dimensions == 4
    loadings = quantiles(law, special.ndtr(np.eye(4))) - np.tile([1, 2, 0, 4], 2)[:, None]
    np.testing.assert_allclose(loadings @ loadings.T, np.kron(np.eye(2), d.cov), rtol=1e-9)
    assert np.linalg.norm(loadings[:, 0]) > np.linalg.norm(loadings[:, 1])


@pytest.mark.parametrize("rows", [1, 5, 3000])
@pytest.mark.parametrize("weighted", [False, True])
def test_table_rows_are_drawn_by_weight(rows, weighted):
    values = np.arange(2.0 * rows).reshape(rows, 2)
    weights = (np.arange(rows) % 4 == 0) * (1.0 + np.arange(rows)) ** -2 if weighted else None
    law, p = table_law(values, weights), np.ones(rows) if weights is None else weights
    u = np.concatenate([GRID, TAILS])
    expected = values[np.searchsorted(p.cumsum() / p.sum(), u, side="right")]
    np.testing.assert_array_equal(quantiles(law, u).T, expected)
    np.testing.assert_allclose(law.mean, p @ values / p.sum())
    has_rare_rows = weighted and rows == 3000
    assert np.shares_memory(law.values, values) != has_rare_rows


def test_enumeration_gives_exact_expectations():
    table = table_law(np.array([[1.0, 5], [99, 99], [3, 2]]), np.array([1.0, 0, 3]))
    laws = [law_of(stats.norm()), table, law_of(stats.binom([2, 3], 0.3))]
    laws.append(law_of(stats.randint(1, 4)))
    assert enumeration(model_of(*laws), [0, 1]) == 0
    assert enumeration(model_of(*laws), [1, 2]) == 2
    count = enumeration(model_of(*laws), range(1, 6))
    assert count == 2 * 3 * 4 * 3
    _, a, b, c, d, e, weight = run(laws, BULK[:count], range(1, 6))
    expected = (0.25 * 5 + 0.75 * 6) * 0.6 * (0.63 + 0.81) * 2
    assert np.mean(weight * a * b * c * d**2 * e) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("d", "size"),
    [
        (stats.norm(0, -1), None),
        (stats.norm(np.nan, 1), None),
        (stats.uniform(1, 0), None),
        (stats.gamma([1, -1]), None),
        (stats.poisson(-1), None),
        (stats.gamma, None),
        (stats.norm([]), None),
        (stats.norm([1, 2]), 3),
        (stats.norm(), 0),
        (stats.norm(), 2.5),
        (stats.dirichlet([1, 2]), None),
        (np.ones(3), None),
    ],
)
def test_unusable_distributions_are_named(d, size):
    with pytest.raises(ModelError, match="'wind'"):
        distribution_law("wind", d, size)


@pytest.mark.parametrize(
    ("d", "message"),
    [
        (stats.norm(np.ma.array([1.0, -9.0], mask=[0, 1])), r"loc has a masked value at \[1\]"),
        (stats.norm(np.array([1 + 1j, 2])), "loc .* complex"),
        (stats.norm(0, "3"), "scale .* text"),
        (stats.gamma(np.ma.array([1.0, 2.0], mask=[1, 0])), r"a has a masked value at \[0\]"),
        (stats.norm(0, [1, 1, -1]), r"at \[2\]: scale = -1"),
        (stats.beta([3, -2, 1], 4), r"at \[1\]: a = -2, b = 4"),
    ],
)
def test_a_bad_argument_is_named_with_its_position(d, message):
    with pytest.raises(ModelError, match=message):
        law_of(d)


@needs_new_kind
def test_bad_arguments_of_the_new_kind():
    with pytest.raises(ModelError, match=r"mu has a masked value at \[1\]"):
        law_of(stats.Normal(mu=np.ma.array([1.0, -9.0], mask=[0, 1]), sigma=1))
    with pytest.raises(ModelError, match=r"at \[1\]: mu = 0, sigma = -1"):
        law_of(stats.Normal(mu=0, sigma=[1, -1]))


@needs_new_kind
def test_float32_arguments_give_the_float64_law():
    f = np.float32
    normal = stats.Normal(mu=f(1), sigma=f(2))
    for d, same in [
        (stats.truncate(normal, f(0), f(3)), stats.truncnorm(-0.5, 1, 1, 2)),
        (stats.exp(normal), stats.lognorm(2, scale=np.e)),
        (stats.Mixture([normal, normal]), stats.norm(1, 2)),
    ]:
        np.testing.assert_allclose(quantiles(law_of(d), BULK)[0], same.ppf(BULK), 1e-7, 1e-7)


@pytest.mark.parametrize("mean", [[0], [0, 1]])
@pytest.mark.parametrize("size", [None, 1, 3, (1, 3)])
def test_multivariate_normal_has_the_shape_of_rvs(mean, size):
    d = stats.multivariate_normal(mean)
    assert distribution_law("d", d, size)[1] == np.shape(d.rvs(size or 1, random_state=0))
