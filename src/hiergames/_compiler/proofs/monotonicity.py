"""Proofs that the leaders' map is monotone, or a gradient, where leaders are coupled linearly."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from scipy import sparse

from hiergames._compiler.proofs.bends import FLAT
from hiergames._compiler.proofs.curvature import Curvature
from hiergames._compiler.proofs.quadratics import LARGEST_MATRIX, Affine, as_matrix, is_semidefinite
from hiergames._graph.structure import SEVERAL
from hiergames._model.spec import Floats

MOST_TOTALS = 50


class Coupling:
    """The map as a constant matrix, plus gradients of terms that one leader alone can move.

    The matrix is `direct + through @ totals`: sparse, plus a low rank for the wide sums.
    """

    def __init__(self, curvature: Curvature) -> None:
        self._curvature, upper = curvature, curvature.upper
        self._rows: list[Affine] = [defaultdict(float) for _ in range(upper.decisions)]
        # Lower bounds on the curvature that private terms add.
        self._least = np.zeros(upper.decisions)
        self._joint_terms: set[tuple[tuple[int, float], ...]] = set()
        has_objectives = all(leader.loss is not None for leader in upper.leaders)
        aims = {(leader.loss, leader.player.risk) for leader in upper.leaders}
        self._is_team = has_objectives and len(aims) == 1
        self._is_read = all(map(self._read, range(len(upper.leaders))))
        size, totals = upper.decisions, curvature.quadratics.totals
        rows = as_matrix(self._rows, size + len(totals))
        self._direct, self._through = rows[:, :size], rows[:, size:]
        self._totals = as_matrix(totals[::-1], size)

    def proves_potential(self) -> bool:
        if self._is_team:
            return True
        if not self._is_read or len(self._joint_terms) > 1:
            return False
        # A matrix that is not symmetric differs from its transpose on almost every vector.
        probe = np.random.default_rng(0).uniform(1, 2, len(self._rows))
        parts = self._direct, self._through, self._totals

        def both_ways(s: sparse.csr_array, u: sparse.csr_array, v: sparse.csr_array) -> Floats:
            return np.array([s @ probe + u @ (v @ probe), s.T @ probe + v.T @ (u.T @ probe)])

        forward, backward = both_ways(*parts)
        rounding = 1e-13 * both_ways(*map(abs, parts)).sum(axis=0)
        return bool((np.abs(forward - backward) <= rounding).all())

    def proves_monotone(self) -> bool:
        curvature = self._curvature
        if self._is_team and len(curvature.upper.leaders) == 1:
            return curvature.has_convex_loss(0)
        if not self._is_read or any(self._joint_terms) or not np.isfinite(self._least).all():
            return False
        if len(self._rows) <= LARGEST_MATRIX:
            matrix = self._direct.toarray() + self._through @ self._totals.toarray()
            return is_semidefinite((matrix + matrix.T) / 2 + np.diag(self._least))
        # Gershgorin's margins bound the sparse part from below, which leaves a small eigenproblem.
        symmetric = (self._direct + self._direct.T) / 2
        diagonal = symmetric.diagonal()
        margin = self._least + diagonal + np.abs(diagonal) - abs(symmetric).sum(axis=1)
        used = np.unique(self._through.indices)
        if not used.size or used.size > MOST_TOTALS or not (margin > 0).all():
            return not used.size and bool((margin >= 0).all())
        factors = np.hstack([self._through[:, used].toarray(), self._totals[used].toarray().T])
        left, right = np.hsplit(np.linalg.qr(factors / np.sqrt(margin)[:, None], mode="r"), 2)
        return bool(np.linalg.eigvalsh(left @ right.T + right @ left.T)[0] >= -2)

    def _read(self, k: int) -> bool:
        """Add the rows of leader `k`, and say whether that was possible."""
        curvature, quadratics = self._curvature, self._curvature.quadratics
        leader = curvature.upper.leaders[k]
        own = {e: j for j, e in enumerate(leader.entries[: len(leader.player.decisions)])}
        if leader.loss is None:
            self._joint_terms.add(())
            return all(self._read_map(entry) for entry in own)
        if curvature.losses[k] not in curvature.values:
            return False
        products, others = quadratics.split(curvature.losses[k], leader.threshold is None)
        for weight, a, b in products:
            for first, second in ((a, b), (b, a)):
                for entry, slope in quadratics.expanded(first, own).items():
                    curvature.steps_left -= len(second)
                    for key, coefficient in second.items():
                        self._rows[entry][key] += weight * slope * coefficient
        joint, least = [], 0.0
        for node, weight in others:
            owner, bend = curvature.owner[node], curvature.bend(node, k)
            if owner == k:
                least += -np.inf if bend is None else weight * bend[1][0 if weight > 0 else 1]
            elif leader.threshold is not None:
                return False  # Even a term that only rivals move changes which draws are worst.
            elif owner == SEVERAL and bend != FLAT:
                joint.append((node, weight))
        # The bound is along lines of unit length only if there is one decision.
        self._least[list(own)] = least if len(own) == 1 else 0.0 if least >= 0 else -np.inf
        self._joint_terms.add(tuple(joint))
        curvature.steps_left -= len(products) + len(others)
        return curvature.steps_left > 0

    def _read_map(self, entry: int) -> bool:
        curvature = self._curvature
        root = curvature.maps[entry]
        form = curvature.quadratics.mean_affine(root) if root in curvature.values else None
        self._rows[entry].update(form or {})
        return form is not None
