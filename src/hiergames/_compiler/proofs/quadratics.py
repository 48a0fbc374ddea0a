"""The part of an expression that is quadratic in the leaders' decisions, with known numbers."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import sparse

from hiergames._compiler.problem import Problem
from hiergames._compiler.proofs.intervals import Ranges
from hiergames._graph import operations as ops
from hiergames._graph.operations import REQUIRE
from hiergames._model.spec import Floats

# The coefficients of an affine node. Key k >= 0 is entry k of a point; key ~j is `totals[j]`.
Affine = dict[int, float]
Product = tuple[float, Affine, Affine]
# A sum of more terms than this is named, not copied, by the expressions that use it.
WIDE_SUM = 32
LARGEST_MATRIX = 1500
PRODUCTS = (ops.MULTIPLY, ops.CHAIN)


class Quadratics:
    def __init__(self, problem: Problem, values: Ranges) -> None:
        self.g, self._values, self._problem = problem.g, values, problem
        self.totals: list[Affine] = []  # Their keys are all entries.
        self._affine: dict[int, Affine | None] = {}
        self._means: dict[int, float] | None = None

    def split(self, root: int, on_average: bool) -> tuple[list[Product], list[tuple[int, float]]]:
        """`root` as products of affine nodes plus other weighted nodes; affine terms are dropped.

        If `on_average`, a random factor of a term with no other randomness is put at its mean.
        """
        g, products, others = self.g, [], []
        for node, weight in self._flattened(root, on_average):
            if self.affine(node) is None:
                a, b = map(self.affine, g.args[node]) if g.op[node] in PRODUCTS else (None, None)
                if a and b:
                    products.append((weight, a, b))
                else:
                    others.append((node, weight))
        return products, others

    def mean_affine(self, root: int) -> Affine | None:
        """The coefficients of the mean of `root`, or None unless that is affine."""
        found: defaultdict[int, float] = defaultdict(float)
        for node, weight in self._flattened(root, True):
            form = self.affine(node)
            if form is None:
                return None
            for key, coefficient in form.items():
                found[key] += weight * coefficient
        return found

    def affine(self, root: int) -> Affine | None:
        """The coefficients of a node, or None unless it is affine and they are fixed numbers."""
        g, known = self.g, self._affine
        if not g.depends[root] & ops.ON_LEADER:
            return {}
        if root not in known:
            for node in g.reachable(
                [root], lambda n: g.depends[n] & ops.ON_LEADER and n not in known
            ):
                known[node] = {g.data[node]: 1.0} if g.op[node] is ops.LEADER else self._sum(node)
        return known[root]

    def expanded(self, form: Affine, within: Mapping[int, int] | None = None) -> Affine:
        """With totals written out; if `within` is given, on those entries alone."""
        found: defaultdict[int, float] = defaultdict(float)
        for key, weight in form.items():
            part = {key: 1.0} if key >= 0 else self.totals[~key]
            for entry in within if within is not None and len(within) < len(part) else part:
                if entry in part and (within is None or entry in within):
                    found[entry] += weight * part[entry]
        return found

    def hessian(self, products: Sequence[Product], entries: Sequence[int]) -> Floats | None:
        """Of the sum of the products, in these entries; None if it would be too large."""
        if len(entries) > LARGEST_MATRIX:
            return None
        position = {entry: k for k, entry in enumerate(entries)}
        left = [self.expanded(a, position) for _, a, _ in products]
        right = [self.expanded(b, position) for _, _, b in products]
        weights = np.array([product[0] for product in products])
        if len(entries) <= WIDE_SUM:
            a, b = (
                np.array([[form.get(e, 0.0) for e in entries] for form in forms]).reshape(
                    -1, len(entries)
                )
                for forms in (left, right)
            )
            half = a.T * weights @ b
        else:
            size = self._problem.size
            a, b = (as_matrix(forms, size)[:, entries] for forms in (left, right))
            half = (a.T.multiply(weights) @ b).toarray()
        hessian: Floats = half + half.T
        return hessian

    def _flattened(self, root: int, on_average: bool) -> Iterator[tuple[int, float]]:
        """The terms of `root` that are affine, or are not sums themselves."""
        weights, pending = {root: 1.0}, [-root]
        while pending:
            node = -heapq.heappop(pending)
            weight = weights[node]
            terms = None if self.affine(node) is not None else self._terms(node, on_average)
            if terms is None and weight:
                yield node, weight
            for arg, factor in terms or ():
                if arg not in weights:
                    heapq.heappush(pending, -arg)
                weights[arg] = weights.get(arg, 0.0) + weight * factor

    def _sum(self, node: int) -> Affine | None:
        terms = self._terms(node, False)
        if terms is None:
            return None
        found: defaultdict[int, float] = defaultdict(float)
        for arg, weight in terms:
            form = self._affine.get(arg, {})
            if form is None:
                return None
            for key, coefficient in form.items():
                found[key] += weight * coefficient
        if len(found) <= WIDE_SUM:
            return found
        self.totals.append(self.expanded(found))
        return {-len(self.totals): 1.0}

    def _terms(self, node: int, on_average: bool) -> list[tuple[int, float]] | None:
        """The node as a sum of multiples of others, if it is one."""
        g = self.g
        op, args = g.op[node], g.args[node]
        if op is ops.LINEAR:
            return list(zip(args, g.data[node][0], strict=True))
        if op is REQUIRE and self._values[args[1]][0] >= 0:
            return [(args[0], 1.0)]
        if op in PRODUCTS or op is ops.DIVIDE:
            for moving, fixed in (args, args[::-1]) if op in PRODUCTS else (args,):
                low, high = self._values[fixed]
                if low == high and math.isfinite(low) and (low or op in PRODUCTS):
                    return [(moving, low if op in PRODUCTS else 1 / low)]
                if on_average and op in PRODUCTS and not g.depends[moving] & ops.ON_RANDOM:
                    mean = self._mean(fixed)
                    if math.isfinite(mean):
                        return [(moving, mean)]
        return None

    def _mean(self, node: int) -> float:
        """Of a node that is linear in the random inputs; otherwise NaN."""
        g = self.g
        if self._means is None:
            laws = [random.law for random in self._problem.model.randoms]
            means = [mean for law in laws for mean in law.mean.tolist()]
            self._means = dict(zip(self._problem.randoms, means, strict=True))
        means_of = self._means
        if g.depends[node] & ops.ON_LEADER:
            return math.nan
        for n in g.reachable([node], lambda n: n not in means_of):
            low, high = self._values[n]
            means_of[n] = low if low == high else math.nan
            if g.op[n] is ops.LINEAR:
                terms = zip(g.args[n], g.data[n][0], strict=True)
                means_of[n] = g.data[n][1] + sum(weight * means_of[arg] for arg, weight in terms)
        return means_of[node]


def as_matrix(forms: Sequence[Affine], columns: int) -> sparse.csr_array:
    """A row for each form. Totals take the last columns, counting backwards."""
    keys = np.array([key for form in forms for key in form], dtype=np.int64) % max(columns, 1)
    numbers = np.array([number for form in forms for number in form.values()], dtype=float)
    starts = np.cumsum([0, *map(len, forms)])
    return sparse.csr_array((numbers, keys, starts), shape=(len(forms), columns))


def is_semidefinite(matrix: Floats) -> bool:
    """Whether a symmetric matrix is positive semidefinite, to rounding and in any units."""
    diagonal = np.diagonal(matrix)
    if not (np.isfinite(matrix).all() and (diagonal >= 0).all()) or matrix[diagonal == 0].any():
        return False
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return bool(np.linalg.eigvalsh(matrix / units / units[:, None])[0] >= -1e-13 * len(matrix))
