"""Writes each random input as operations on uniforms, or on the digits of an enumeration."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate

import numpy as np

from hiergames._compiler.backend.joint_outcomes import joint_outcomes
from hiergames._graph.graph import Graph
from hiergames._graph.operations import (
    DIGIT,
    EXP,
    LOG,
    LOOKUP,
    NORMAL_QUANTILE,
    QUANTILE,
    SEARCH,
    UNIFORM,
)
from hiergames._model.distributions.laws import GaussianLaw, IndependentLaw, Law, TableLaw
from hiergames._model.distributions.marginals import Atoms, Curve, Floats
from hiergames._model.spec import Model


def _survival(g: Graph, u: int) -> int:
    return g.subtract(g.one, u)


def _minus_log(g: Graph, a: int) -> int:
    return g.scale(g.apply(LOG, a), -1.0)


def _weibull(g: Graph, u: int, c: float) -> int:
    return g.power(_minus_log(g, _survival(g, u)), g.constant(1 / c))


def _pareto(g: Graph, u: int, b: float) -> int:
    return g.power(_survival(g, u), g.constant(-1 / b))


def _loguniform(g: Graph, u: int, a: float, b: float) -> int:
    return g.apply(EXP, g.linear([(u, math.log(b) - math.log(a))], math.log(a)))


# The inverse distribution functions of `CLOSED_FORMS`, with SciPy's shape arguments.
_FORMULAS: dict[str, Callable[..., int]] = {
    "uniform": lambda g, u: u,
    "norm": lambda g, u: g.node(NORMAL_QUANTILE, (u,)),
    "lognorm": lambda g, u, s: g.apply(EXP, g.scale(g.node(NORMAL_QUANTILE, (u,)), s)),
    "expon": lambda g, u: _minus_log(g, _survival(g, u)),
    "weibull_min": _weibull,
    "pareto": _pareto,
    "lomax": lambda g, u, c: g.subtract(_pareto(g, u, c), g.one),
    "logistic": lambda g, u: g.apply(LOG, g.divide(u, _survival(g, u))),
    "gumbel_r": lambda g, u: _minus_log(g, _minus_log(g, u)),
    "rayleigh": lambda g, u: g.scale(_weibull(g, u, 2.0), math.sqrt(2.0)),
    "loguniform": _loguniform,
}


def search_table(atoms: Atoms) -> Floats:
    """The table for `table_search`: the count, then cumulative weights and a guide if unequal.

    Entry j of a guide with m + 1 entries is the outcome on which u = j / m falls. Since m is a
    power of two, the kernel finds j without rounding.
    """
    if atoms.weights is None:
        return np.array([float(atoms.count)])
    cumulative = np.cumsum(atoms.weights)
    cumulative /= cumulative[-1]
    cells = max(64, 1 << (atoms.count - 1).bit_length())
    passed = np.bincount(np.ceil(cumulative * cells).astype(np.intp), minlength=cells + 1)
    guide = np.minimum(np.cumsum(passed), atoms.count - 1)
    return np.concatenate([[atoms.count], cumulative, guide])


def enumeration(model: Model, serials: Iterable[int]) -> int:
    """The number of joint outcomes behind these RANDOM leaves, or 0 if it is not finite."""
    needed = _Inputs(model).finite_dimensions(serials)
    return 0 if needed is None else math.prod(atoms.outcomes for atoms in needed.values())


def outcome_chances(model: Model, serials: Iterable[int]) -> Floats:
    """The probability of each of those outcomes, in the order in which they are enumerated."""
    chances = np.ones(1)
    for _, atoms in sorted((_Inputs(model).finite_dimensions(serials) or {}).items()):
        weights = np.full(atoms.count, 1 / atoms.count) if atoms.weights is None else atoms.weights
        chances = np.outer(weights[weights > 0], chances).ravel()
    return chances


class _Inputs:
    """Finds the law and the dimensions behind a RANDOM serial number."""

    def __init__(self, model: Model) -> None:
        self._laws = [random.law for random in model.randoms]
        self._serials = [0, *accumulate(len(law.mean) for law in self._laws)]
        self._dimensions = [0, *accumulate(law.dimensions for law in self._laws)]

    def locate(self, serial: int) -> tuple[Law, int, int]:
        """The law, the entry within it, and the law's first dimension."""
        index = bisect_right(self._serials, serial) - 1
        return self._laws[index], serial - self._serials[index], self._dimensions[index]

    def finite_dimensions(self, serials: Iterable[int]) -> dict[int, Atoms] | None:
        needed: dict[int, Atoms] = {}
        for serial in serials:
            law, entry, first = self.locate(serial)
            if law.low[entry] == law.high[entry]:
                continue
            if isinstance(law, TableLaw):
                needed[first] = law.rows
                continue
            marginal = law.marginals[entry] if isinstance(law, IndependentLaw) else None
            if not isinstance(marginal, Atoms) or not marginal.outcomes:
                return None
            needed[first + entry] = marginal
        return needed


class Draws:
    """Builds the nodes of random inputs in `graph`, and collects the tables that they read.

    The dimensions behind `exact_serials` are enumerated instead of sampled: the mean of
    `weight() * f` over the first `enumeration(model, exact_serials)` samples is then E[f].
    """

    def __init__(
        self, graph: Graph, model: Model, exact_serials: Sequence[int] | None = None
    ) -> None:
        self.tables: list[Floats] = []
        self._graph, self._inputs = graph, _Inputs(model)
        self._joined = joint_outcomes(model)
        self._nodes: dict[int, int] = {}
        self._table_ids: dict[tuple[object, str], int] = {}
        needed = self._inputs.finite_dimensions(() if exact_serials is None else exact_serials)
        if needed is None:
            raise ValueError("Only inputs with finitely many outcomes can be enumerated.")
        self._enumerated: dict[int, tuple[Atoms, int]] = {}
        stride = 1
        for dimension, atoms in sorted(needed.items()):
            self._enumerated[dimension] = atoms, stride
            stride *= atoms.outcomes

    def node(self, serial: int) -> int:
        """The node that computes RANDOM leaf number `serial`."""
        if serial not in self._nodes:
            self._nodes[serial] = self._build(*self._inputs.locate(serial))
        return self._nodes[serial]

    def weight(self) -> int:
        """The probability of the enumerated outcome, times the number of outcomes."""
        g, product = self._graph, self._graph.one
        for dimension, (atoms, _) in self._enumerated.items():
            if atoms.weights is not None:
                table = self._table(atoms, "weights", atoms.weights)
                chance = g.node(LOOKUP, (self._outcome(atoms, dimension),), (table, 1, 0))
                product = g.multiply(product, g.scale(chance, float(atoms.outcomes)))
        return product

    def _build(self, law: Law, entry: int, first: int) -> int:
        g = self._graph
        if law.low[entry] == law.high[entry]:
            return g.constant(law.low[entry])
        if isinstance(law, TableLaw):
            table = self._table(law, "values", law.values.reshape(-1))
            row = self._outcome(law.rows, first)
            return g.node(LOOKUP, (row,), (table, law.values.shape[1], entry))
        if isinstance(law, GaussianLaw):
            vector, row = divmod(entry, len(law.factor))
            loadings = enumerate(law.factor[row].tolist(), first + vector * law.factor.shape[1])
            terms = [(g.node(NORMAL_QUANTILE, (self._uniform(d),)), a) for d, a in loadings]
            return g.linear(terms, float(law.mean[entry]))
        assert isinstance(law, IndependentLaw)
        marginal, dimension = law.marginals[entry], first + entry
        if isinstance(marginal, Atoms):
            standard = self._outcome(marginal, dimension)
            if marginal.values is None:
                standard = g.linear([(standard, 1.0)], float(marginal.first))
            else:
                table = self._table(marginal, "values", marginal.values)
                standard = g.node(LOOKUP, (standard,), (table, 1, 0))
        elif isinstance(marginal, Curve):
            table = self._table(marginal, "quantiles", marginal.table)
            standard = g.node(QUANTILE, (self._uniform(dimension),), (table,))
        else:
            standard = _FORMULAS[marginal.family](g, self._uniform(dimension), *marginal.arguments)
        return g.linear([(standard, float(law.scale[entry]))], float(law.loc[entry]))

    def _uniform(self, dimension: int) -> int:
        return self._graph.node(UNIFORM, (), dimension)

    def _outcome(self, atoms: Atoms, dimension: int) -> int:
        """The number of the atom that a sample takes."""
        g, weights = self._graph, atoms.weights
        if dimension not in self._enumerated:
            if (member := self._joined.get(dimension)) is None:
                return self._searched(atoms, dimension)
            table = self._table(member.group, f"outcomes of {dimension}", member.outcomes)
            return g.node(LOOKUP, (self._searched(member.group, member.dimension),), (table, 1, 0))
        digit = g.node(DIGIT, (), (self._enumerated[dimension][1], atoms.outcomes))
        if weights is None or atoms.outcomes == atoms.count:
            return digit
        table = self._table(atoms, "possible", lambda: np.flatnonzero(weights).astype(np.float64))
        return g.node(LOOKUP, (digit,), (table, 1, 0))

    def _searched(self, atoms: Atoms, dimension: int) -> int:
        table = self._table(atoms, "search", lambda: search_table(atoms))
        return self._graph.node(SEARCH, (self._uniform(dimension),), (table,))

    def _table(self, owner: object, role: str, content: Floats | Callable[[], Floats]) -> int:
        if (owner, role) not in self._table_ids:
            self._table_ids[owner, role] = len(self.tables)
            self.tables.append(content() if callable(content) else content)
        return self._table_ids[owner, role]
