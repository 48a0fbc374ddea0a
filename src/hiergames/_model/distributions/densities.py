"""The density and the partial moments of a continuous marginal, for integrating polynomials."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.special import ndtr, ndtri

from hiergames._model.distributions.marginals import Curve, Floats, Formula
from hiergames._model.distributions.quantile_tables import CELLS, TERMS

# Integrals leave out this much of each tail. A uniform near one has few digits beyond it.
TAIL = 2.0**-50
# A quantile function is smooth on half an octave of tail probability, where six nodes give 1e-13.
_NODES, _WEIGHTS = legendre.leggauss(6)
_NEWTON_STEPS = 5


class _Family:
    def __init__(self, formula: Formula) -> None:
        from scipy import stats

        self._family, self._arguments = getattr(stats, formula.family), formula.arguments
        self.tail_edges = np.outer(2.0 ** np.arange(-50, -1), [1, 1.5]).ravel()

    def quantile(self, u: Floats) -> Floats:
        return np.asarray(self._family.ppf(u, *self._arguments))

    def chance_and_density(self, t: Floats) -> tuple[Floats, Floats]:
        return self._family.cdf(t, *self._arguments), self._family.pdf(t, *self._arguments)


class _Uniform(_Family):
    """This and the normal are most inputs, and SciPy's checks cost more than a line's solves."""

    def quantile(self, u: Floats) -> Floats:
        return u

    def chance_and_density(self, t: Floats) -> tuple[Floats, Floats]:
        return t, np.ones_like(t)


class _Normal(_Family):
    def quantile(self, u: Floats) -> Floats:
        return np.asarray(ndtri(u))

    def chance_and_density(self, t: Floats) -> tuple[Floats, Floats]:
        return ndtr(t), np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


class _Table:
    """The distribution that the kernels draw from, with both halves in order of rising u."""

    def __init__(self, curve: Curve) -> None:
        pieces = curve.table[2 * (CELLS + 1) :].reshape(-1, 4 + TERMS)
        first_upper = int(curve.table[CELLS + 1])
        lower, upper = pieces[:first_upper], pieces[first_upper:][::-1].copy()
        self.tail_edges = pieces[:, 0]
        upper[:, 0] = 1 - upper[:, 0] - 2 / upper[:, 1]
        upper[:, 5::2] *= -1
        pieces = np.vstack([lower, upper])
        self._starts, self._rates, self._least, self._most = pieces[:, :4].T
        self._powers = pieces[:, 4:].T

    def quantile(self, u: Floats) -> Floats:
        k = np.maximum(np.searchsorted(self._starts, u, side="right") - 1, 0)
        place = (u - self._starts[k]) * self._rates[k] - 1
        value = polynomial.polyval(place, self._powers[:, k], tensor=False)
        return np.asarray(np.clip(value, self._least[k], self._most[k]))

    def chance_and_density(self, t: Floats) -> tuple[Floats, Floats]:
        k = np.maximum(np.searchsorted(self._least, t, side="right") - 1, 0)
        powers, place = self._powers[:, k], np.zeros_like(t)
        slopes = polynomial.polyder(powers)
        for _ in range(_NEWTON_STEPS):
            slope = polynomial.polyval(place, slopes, tensor=False)
            miss = polynomial.polyval(place, powers, tensor=False) - t
            slope = np.where(slope > 0, slope, np.inf)
            place = np.clip(place - miss / slope, -1, 1)
        # Past a piece's greatest value lies a gap in the support.
        density = np.where(t <= self._most[k], 1 / (slope * self._rates[k]), 0.0)
        return self._starts[k] + (place + 1) / self._rates[k], density


class Density:
    """Moments are of powers of the distance from `centre`, of which there are `terms`."""

    def __init__(self, marginal: Formula | Curve, terms: int) -> None:
        self._law: _Family | _Table
        if isinstance(marginal, Curve):
            self._law = _Table(marginal)
        else:
            self._law = {"uniform": _Uniform, "norm": _Normal}.get(marginal.family, _Family)(
                marginal
            )
        self.quantile, self._terms = self._law.quantile, terms
        # The centre is no round quantile, since regimes are probed there.
        chances = np.array([TAIL, 0.25, 0.5023606797749979, 0.75, 1 - TAIL])
        self.low, first, self.centre, third, self.high = self.quantile(chances).tolist()
        self.spread = third - first
        tails = self._law.tail_edges[self._law.tail_edges >= TAIL]
        self._edges = np.unique(np.concatenate([[TAIL, 0.5, 1 - TAIL], tails, 1 - tails]))
        panels = self._moments_between(self._edges[:-1], self._edges[1:])
        self._moments = np.vstack([np.zeros(terms), panels.cumsum(axis=0)])

    @property
    def remote_share(self) -> float:
        """About how much of the highest moment lies in the tails that are left out."""
        farthest = max(self.high - self.centre, self.centre - self.low)
        return float(TAIL * (farthest / self.spread) ** (self._terms - 1))

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        """The moments of all that lies below each of `t`, and the density there."""
        chance, density = self._law.chance_and_density(t)
        chance = np.clip(chance, TAIL, 1 - TAIL)
        if self._terms == 1:
            return chance[:, None], density
        k = np.searchsorted(self._edges, chance, side="right") - 1
        return self._moments[k] + self._moments_between(self._edges[k], chance), density

    def _moments_between(self, start: Floats, end: Floats) -> Floats:
        half = (end - start)[:, None] / 2
        distance = self.quantile(start[:, None] + half * (1 + _NODES)) - self.centre
        weighted, moments = half * _WEIGHTS, []
        for _ in range(self._terms):
            moments.append(weighted.sum(axis=1))
            weighted = weighted * distance
        return np.stack(moments, axis=1)


density_of = lru_cache(64)(Density)
