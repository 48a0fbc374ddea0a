"""Seeded complementarity problems that have a solution, and the conditions that define one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hiergames._kernels.complementarity import AffineSolver


@dataclass
class Problem:
    matrix: sparse.csr_array
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def solver(self):
        return AffineSolver(self.q.size, 0, self.matrix.indptr, self.matrix.indices)

    def solve(self, solver=None, **options):
        solver = solver or self.solver()
        return solver.solve(self.matrix.data, self.q, self.lower, self.upper, **options)

    def scaled(self, rows, columns):
        """The same problem for z / columns and rows * F."""
        matrix = sparse.csr_array(self.matrix * rows[:, None] * columns)
        return Problem(matrix, rows * self.q, self.lower / columns, self.upper / columns)

    def error(self, z):
        """The natural residual, for data of order 1."""
        step = z - np.clip(z - self.matrix @ z - self.q, self.lower, self.upper)
        return np.abs(step).max() / (1 + min(np.abs(z).max(), 1e4))

    def replanted(self, rng):
        """A new q with a known solution, at which a third of the active bounds are ties."""
        n = self.q.size
        z = np.clip(rng.integers(-3, 4, n) * rng.choice([1, rng.random()]), self.lower, self.upper)
        push = rng.integers(0, 3, (2, n)) * rng.choice([1, rng.random()])
        force = push[0] * (z == self.lower) - push[1] * (z == self.upper)
        return replace(self, q=force - self.matrix @ z)


def random_box(rng, n):
    """Half-lines, intervals, fixed values and whole lines."""
    kinds = np.array([[0, np.inf], [0, np.inf], [-np.inf, 1], [-1, 2], [1, 1], [-np.inf, np.inf]])
    return kinds[rng.integers(0, rng.choice([1, 6, 6]), n)].T.copy()


def planted(rng, matrix, lower, upper):
    return Problem(sparse.csr_array(matrix), np.zeros(lower.size), lower, upper).replanted(rng)


def definite(rng, n):
    root, skew = rng.normal(size=(2, n, n))
    matrix = root @ root.T / n + 0.01 * np.eye(n) + rng.choice([0, 1, 30]) * (skew - skew.T)
    return planted(rng, matrix, *random_box(rng, n))


def semidefinite(rng, n):
    root = rng.normal(size=(n, n // 2))
    return planted(rng, root @ root.T / n, *random_box(rng, n))


def triangular(rng, n):
    """A P-matrix that is not monotone."""
    matrix = np.eye(n) + np.triu(rng.normal(size=(n, n)), 1) * min(3, 8 / n)
    return planted(rng, matrix, *random_box(rng, n))


def programme(rng, n):
    """Optimality conditions of a linear or quadratic programme with zero and repeated rows."""
    rows = n // 2
    size = n - rows
    kept = rng.random((rows, size)) < min(0.6, 4 / size)
    a = kept * (
        rng.integers(-2, 3, kept.shape) if rng.random() < 0.5 else rng.normal(size=kept.shape)
    )
    if rows > 2:
        a[0], a[1] = rng.choice([0, 1, -1]) * a[2], rng.choice([0, 0.3]) * a[2] + a[-1]
    cost = np.diag(rng.uniform(0.1, 2, size) * (rng.random(size) < rng.choice([0, 0.5, 1])))
    lower, upper = random_box(rng, n)
    lower[size:], upper[size:] = rng.choice([0, -np.inf], rows), np.inf
    return planted(rng, np.block([[cost, a.T], [-a, np.zeros((rows, rows))]]), lower, upper)


def network(rng, side, curvature=1.0):
    """Generators and capacitated lines without cost on a grid, with a price at each node."""
    nodes = side * side
    path = sparse.eye_array(side, side - 1) - sparse.eye_array(side, side - 1, k=-1)
    same = sparse.eye_array(side)
    a = sparse.hstack([sparse.eye_array(nodes), sparse.kron(path, same), sparse.kron(same, path)])
    lines = a.shape[1] - nodes
    cost = sparse.diags_array(np.r_[curvature * rng.uniform(0.5, 2, nodes), np.zeros(lines)])
    matrix = sparse.csr_array(sparse.block_array([[cost, -a.T], [a, None]]))
    matrix.eliminate_zeros()
    limit, free = rng.uniform(0.2, 2, lines), np.full(nodes, np.inf)
    q = np.r_[rng.uniform(1, 10, nodes), np.zeros(lines), -rng.uniform(0, 2, nodes)]
    return Problem(
        matrix, q, np.r_[np.zeros(nodes), -limit, -free], np.r_[np.full(nodes, 4), limit, free]
    )


def random_scales(rng, problem):
    """Rows and columns from 1e-3 to 1e3, or new units for quantities and money, or neither."""
    n, kind = problem.q.size, rng.integers(3)
    if kind == 0:
        return np.ones((2, n))
    if kind == 1:
        return 10 ** rng.uniform(-3, 3, (2, n))
    quantity, money = 10 ** rng.uniform(-6, 9, 2)
    units = np.where(np.arange(n) < n - n // 2, quantity, money / quantity)
    return money / units, 1 / units
