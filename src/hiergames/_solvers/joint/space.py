"""A program with disjunctions, in all that leaders and followers choose in all scenarios.

A *position* lists the controls of a point, then each scenario's unknowns. Its *entries* are the
position itself, the means of the leaders' rows, and each scenario's fields and gaps. Every
constraint is a bound on an entry. An unknown is complementary to its field if, for each of its
bounds, it is on the bound or the field does not press it there: a *pair* of sides, of which one
must not be positive. No multiplier is bounded, so nothing needs a big M.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from hiergames._compiler.joint import JointForm
from hiergames._compiler.problem import Compiled
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats
from hiergames._runtime.session import Session
from hiergames._solvers.joint.scenarios import Scenarios
from hiergames._solvers.joint.settings import SETTINGS
from hiergames._solvers.joint.units import fitted_units
from hiergames._solvers.whole.lattice import Lattice

Indices = NDArray[np.intp]


class Box(NamedTuple):
    """Bounds on the entries."""

    lower: Floats
    upper: Floats

    def excess(self, entries: Floats) -> Floats:
        return np.maximum(self.lower - entries, entries - self.upper)

    def within(self, index: Indices, lower: Floats | float, upper: Floats | float) -> Box:
        box = Box(self.lower.copy(), self.upper.copy())
        np.maximum.at(box.lower, index, lower)
        np.minimum.at(box.upper, index, upper)
        return box


class Pairs(NamedTuple):
    """Side j of pair p is `sign[p, j] * (entries[index[p, j]] - level[p, j])`."""

    index_: Indices
    sign: Floats
    level: Floats

    def sides(self, entries: Floats) -> Floats:
        return self.sign * (entries[self.index_] - self.level)

    def closed(self, box: Box, pairs: ArrayLike, sides: ArrayLike) -> Box:
        """`box`, with these sides kept from being positive."""
        chosen = np.asarray(pairs, np.intp), np.asarray(sides, np.intp)
        index, sign, level = self.index_[chosen], self.sign[chosen], self.level[chosen]
        return box.within(
            index, np.where(sign < 0, level, -np.inf), np.where(sign > 0, level, np.inf)
        )

    def open_in(self, box: Box) -> NDArray[np.bool_]:
        ends = np.where(self.sign > 0, box.upper[self.index_], box.lower[self.index_])
        return np.asarray((self.sign * (ends - self.level) > 0).all(axis=1))


class Space:
    """Positions, entries and the cost are all in `units`. The cost is the sum of all leaders'."""

    box: Box
    pairs: Pairs

    def __init__(self, session: Session, form: JointForm, scenarios: Scenarios) -> None:
        self.session, self.form, self.scenarios = session, form, scenarios
        upper, count = session.problem.upper, len(scenarios.weights)
        self.controls, self.size = upper.controls, form.size(count)
        self.leader_rows = self.size + np.arange(len(upper.rows))
        self.shares = np.ones(len(upper.leaders))  # Of each leader's loss in the cost.
        self.work = 0.0  # Estimated seconds, counted from sizes and never from the clock.
        self._work_of_a_step = 1e-4 + (0 if form.is_linear else 2e-10 * self.size**3)
        self._point = np.zeros(upper.size)
        self._given = np.hstack([scenarios.values, np.zeros((count, len(form.conditions)))])
        self._unknowns = self._given[:, scenarios.values.shape[1] :]
        self._lay_out()
        self.units, self.cost_unit = np.ones(len(self.box.lower)), 1.0
        self._fit_units()
        self.whole, lowest, highest = Lattice.of(session)
        self.box.lower[self.whole], self.box.upper[self.whole] = lowest, highest
        self.box = Box(self.box.lower / self.units, self.box.upper / self.units)
        self.pairs = self.pairs._replace(level=self.pairs.level / self.units[self.pairs.index_])

    @property
    def is_linear(self) -> bool:
        curved, leaders = self.form.is_curved, len(self.shares)
        return not (curved[leaders:].any() or (curved[:leaders] * self.shares).any())

    def aimed(self, shares: Floats, box: Box) -> Space:
        """The same space with another cost and other bounds."""
        space = copy.copy(self)
        space.shares, space.box, space.work = shares, box, 0.0
        space._weigh()
        return space

    def values(self, position: Floats) -> tuple[float, Floats]:
        """The cost and the entries."""
        out, leaders = self._run(self.form.values, position), len(self.shares)
        means = self.scenarios.weights @ out[:, : self.form.means]
        rows = np.append(means[leaders:], out[:, self.form.means :]) / self.units[self.size :]
        cost = means[:leaders][self.shares > 0].sum() / self.cost_unit
        return float(cost), np.append(position, rows)

    def slopes(self, position: Floats) -> tuple[Floats, Floats]:
        """The cost's gradient, and the Jacobian of the entries that follow the position."""
        shape = len(self.units) - self.size + 1, self.size
        flat = np.bincount(
            self._rows * self.size + self._columns, self._numbers(position), shape[0] * shape[1]
        )
        matrix = flat.astype(float, copy=False).reshape(shape)
        return matrix[0], matrix[1:]

    def sparse_slopes(self, position: Floats) -> tuple[Floats, sparse.csc_array]:
        shape = len(self.units) - self.size + 1, self.size
        matrix = sparse.csr_array((self._numbers(position), (self._rows, self._columns)), shape)
        return matrix[[0]].toarray()[0], matrix[1:].tocsc()

    def reacting(self, controls: Floats) -> Floats | None:
        """The position in which the followers' solvers answer these controls, if they can."""
        position = np.append(controls, np.zeros(self.size - self.controls))
        out = self._run(self.form.reaction, position)[:, : len(self.form.conditions)]
        position[self.controls :] = out.ravel() / self.units[self.controls : self.size]
        return position if np.isfinite(position).all() else None

    def completed(self, controls: Floats) -> Floats:
        """As `reacting`, or else with the unknowns anywhere inside their bounds."""
        position = self.reacting(controls)
        if position is None:
            lower, upper = (bound[self.controls : self.size] for bound in self.box)
            position = np.append(controls, inside(lower, upper))
        return position

    def piece(self, position: Floats, box: Box) -> Box:
        """`box`, with each pair closed on its smaller side and each whole number rounded."""
        sides = self.pairs.sides(self.values(position)[1])
        sides[:, 0] += self._leaning
        chosen = np.flatnonzero(self.pairs.open_in(box))
        box = self.pairs.closed(box, chosen, sides[chosen].argmin(axis=1))
        rounded = np.round(position[self.whole] * self.units[self.whole]) / self.units[self.whole]
        return box.within(self.whole, rounded, rounded)

    def violation(self, position: Floats, box: Box) -> float:
        """How far the entries are outside `box`; infinite if the game is undefined there."""
        cost, entries = self.values(position)
        return float(box.excess(entries).max()) if np.isfinite(cost + entries.sum()) else np.inf

    def is_feasible(self, position: Floats, box: Box) -> bool:
        return self.violation(position, box) <= SETTINGS.feasibility

    def table(self, position: Floats) -> Floats:
        """A row for each scenario: its inputs, then the stated unknowns in the game's units."""
        unknowns = (position * self.units[: self.size])[self.controls :]
        rows = unknowns.reshape(self._unknowns.shape)[:, : self.form.stated]
        return np.hstack([self.scenarios.values, rows])

    def _run(self, compiled: Compiled, position: Floats) -> Floats:
        """Outputs by scenario. A solver's failure gives NaN, and is kept in the session."""
        session, plain = self.session, position * self.units[: self.size]
        self._point[: self.controls] = plain[: self.controls]
        self._unknowns[:] = plain[self.controls :].reshape(self._unknowns.shape)
        out = np.empty((len(self._given), compiled.program.header.outputs))
        session.spend(len(out))
        self.work += self._work_of_a_step + 1e-9 * len(out) * compiled.program.header.cost
        runner = session.runner(compiled)
        status = runner.samples(self._point, 0, False, 0, self._given, out, None)
        if status != Status.OK:
            session.succeeded(status, runner, compiled, self._point.copy(), None)
            out[:] = np.nan
        return out

    def _numbers(self, position: Floats) -> Floats:
        numbers = self._run(self.form.slopes, position)[:, : len(self.form.rows)].ravel()
        numbers *= self._factors
        if np.isfinite(numbers.sum()):
            return numbers
        # The slope of a root at zero is infinite; a steep one sends a step the same way.
        return np.nan_to_num(numbers, nan=0.0, posinf=1e8, neginf=-1e8)

    def _lay_out(self) -> None:
        """The Jacobian's pattern, whose row 0 is the cost; the box; and the pairs."""
        form, upper, leaders = self.form, self.session.problem.upper, len(self.shares)
        count, width = self._unknowns.shape
        scenario, height = np.arange(count)[:, None], width + len(form.moving)
        self._rows = (
            np.maximum(form.rows - leaders + 1, 0) + (form.rows >= form.means) * scenario * height
        ).ravel()
        self._columns = (form.columns + (form.columns >= self.controls) * scenario * width).ravel()
        first = self.size + len(upper.rows)
        self.units = np.ones(first + count * height)
        lower, higher = np.full_like(self.units, -np.inf), np.full_like(self.units, np.inf)
        lower[: self.controls], higher[: self.controls] = (
            bound[: self.controls] for bound in self.session.bounds
        )
        higher[self.leader_rows] = 0
        lower[self.leader_rows] = [0 if row.is_equality else -np.inf for row in upper.rows]
        # By side, scenario and condition: the entry that is on the bound, and where the bound is.
        bounds = self._run(form.bounds, np.zeros(self.size))[:, : 2 * width]
        level = np.stack(np.hsplit(bounds, 2))
        index = np.stack([self.controls + scenario * width + np.arange(width)] * 2)
        self.fields = first + scenario * height + np.arange(width)
        for position, (k, is_upper) in enumerate(form.moving, first + width):
            index[is_upper, :, k], level[is_upper, :, k] = position + scenario[:, 0] * height, 0
        lower[index[0]], higher[index[1]] = level
        higher[self.fields[np.isinf(level[0])]] = lower[self.fields[np.isinf(level[1])]] = 0
        is_pair = np.isfinite(level) & ((index[0] != index[1]) | (level[0] != level[1]))
        sign = np.broadcast_to(np.array([1.0, -1.0])[:, None, None], level.shape)[is_pair]
        # Between two zeros, holding a decision's field makes a tie: wanted only by an optimist.
        is_decision = np.array([c.player is not None for c in form.conditions], dtype=bool)
        wants_tie = np.broadcast_to(is_decision & upper.model.is_optimistic, level.shape)[is_pair]
        self._leaning = np.where(wants_tie, 1, -1) * SETTINGS.feasibility
        self.box = Box(lower, higher)
        self.pairs = Pairs(
            np.column_stack([index[is_pair], np.broadcast_to(self.fields, level.shape)[is_pair]]),
            np.column_stack([sign, sign]),
            np.column_stack([level[is_pair], 0 * sign]),
        )

    def _fit_units(self) -> None:
        """To the median of a few linearisations, and again at the sizes which that gives."""
        generator, reach = np.random.default_rng(0), np.ones(self.size)
        lower, upper = (bound[: self.size] for bound in self.box)
        shape = len(self.units) - self.size + 1, self.size
        hints = [np.append(bound, np.zeros(shape[0])) for bound in (lower, upper)]
        self._weigh()
        for count in (1,) if self.form.is_linear else (5, 5):
            numbers, constants = [], []
            for _ in range(count):
                anywhere = inside(lower, upper, generator.uniform(0.2, 0.8, self.size), reach)
                position = None if self.form.is_linear else self.reacting(anywhere[: self.controls])
                # Off every zero, at which a product's slope would vanish and leave no trace.
                position = anywhere if position is None else np.where(position, position, anywhere)
                numbers.append(self._numbers(position))
                terms = numbers[-1] * position[self._columns]
                sums, sizes = (
                    np.bincount(self._rows, t, shape[0])[1:] for t in (terms, abs(terms))
                )
                left = np.nan_to_num(self.values(position)[1][self.size :] - sums)
                constants.append(np.where(np.abs(left) > 1e-12 * sizes, left, 0))
            entries, constant = (np.median(np.abs(found), axis=0) for found in (numbers, constants))
            matrix = sparse.coo_array((entries, (self._rows, self._columns)), shape)
            matrix.sum_duplicates()
            units = fitted_units(
                matrix, np.array([*hints, np.append(np.zeros(self.size + 1), constant)])
            )
            reach = units[: self.size]
        self.units, self.cost_unit = np.delete(units, self.size), float(units[self.size])
        self._weigh()

    def _weigh(self) -> None:
        """Set what turns the program's slopes into those of this cost, in these units."""
        form, leaders = self.form, len(self.shares)
        factors = np.where(form.rows < form.means, self.scenarios.weights[:, None], 1.0)
        factors = factors * np.append(self.shares, 1.0)[np.minimum(form.rows, leaders)]
        row_units = np.append(self.cost_unit, self.units[self.size :])
        self._factors = factors.ravel() * self.units[self._columns] / row_units[self._rows]


def inside(
    lower: Floats, upper: Floats, share: Floats | float = 0.5, reach: Floats | float = 1.0
) -> Floats:
    """That share of the way across a bounded range; otherwise, of twice `reach` from its end."""
    is_bounded, step = np.isfinite(lower) & np.isfinite(upper), 2 * share * reach
    low, high = np.where(is_bounded, lower, 0), np.where(is_bounded, upper, 0)
    return np.where(
        is_bounded, low + share * (high - low), np.clip(step, lower + step, upper - step)
    )
