"""A checkpoint knows its game on any processor, and takes no other game for it."""

import numpy as np
import pytest
from scipy import stats

import hiergames as hg
from hiergames._io.fingerprint import game_fingerprint
from hiergames._model.distributions import quantile_tables, scipy_marginals


def market(distribution):
    game = hg.Game()
    demand, x = game.random("demand", distribution).sum(), game.leaders("x", 2, lower=0)
    game.maximize(x, (demand - x.sum()) * x)
    return game


def fingerprint(distribution):
    return game_fingerprint(market(distribution)._stated.model())


def move_to_another_processor(monkeypatch):
    """BLAS and the vector forms of exp and log give other last bits there."""
    rng = np.random.default_rng(0)

    def jittered(array, size):
        return array * (1 + size * rng.normal(size=np.shape(array)))

    transforms = [jittered(matrix, 2e-16) for matrix in quantile_tables._transforms()]
    lattice, eigh = scipy_marginals.lattice_atoms, np.linalg.eigh
    monkeypatch.setattr(quantile_tables, "_transforms", lambda: transforms)
    monkeypatch.setattr(np.linalg, "eigh", lambda a: [jittered(part, 2e-16) for part in eigh(a)])
    monkeypatch.setattr(
        scipy_marginals,
        "lattice_atoms",
        lambda mass, *rest: lattice(lambda k: jittered(mass(k), 1e-12), *rest),
    )


def histogram(dent=0.0):
    heights = np.ones(200) + dent * (np.arange(200) == 77)
    return stats.rv_histogram((heights, np.arange(201.0)))


def correlated(link=0.0):
    covariance = [[2, 1, 0.5], [1, 2, link], [0.5, link, 1]]
    return stats.multivariate_normal([9, 9, 9], covariance)


@pytest.mark.parametrize(
    ("distribution", "other"),
    [
        (stats.gamma(3, 30), stats.gamma(3.0001, 30)),
        (stats.t([3, 5], 50), stats.t([5, 3], 50)),
        (histogram(), histogram(0.01)),
        (stats.binom(200, 0.4), stats.binom(200, 0.400001)),
        (stats.bernoulli(1e-12), stats.bernoulli(1.01e-12)),
        (correlated(), correlated(1e-6)),
    ],
)
def test_rounding_is_forgiven_and_a_small_change_is_not(distribution, other, monkeypatch):
    here = fingerprint(distribution)
    stored = {"game": "as stored", **here.fields}
    move_to_another_processor(monkeypatch)
    assert fingerprint(distribution).as_stored(stored) == "as stored"
    assert fingerprint(other).as_stored(stored) not in ("as stored", here.digest)


def test_checkpoints_resume_on_another_processor(tmp_path, monkeypatch):
    law, solve, sweep = stats.gamma(3, 30), tmp_path / "solve", tmp_path / "sweep"
    digest = fingerprint(law).digest
    hg.solve(market(law), rng=0, checkpoint=solve)
    hg.sweep(market(law), {}, rng=0, checkpoint=sweep)
    move_to_another_processor(monkeypatch)
    assert fingerprint(law).digest != digest
    np.testing.assert_allclose(hg.solve(market(law), checkpoint=solve)["x"], 11, rtol=1e-4)
    hg.sweep(market(law), {}, checkpoint=sweep)
    with pytest.raises(hg.ModelError, match="different game"):
        hg.sweep(market(stats.gamma(3.001, 30)), {}, checkpoint=sweep)
