"""Answers at the edge of where the followers have a solution."""

from __future__ import annotations

import numpy as np

from hiergames._compiler.problem import Averaging
from hiergames._methods.fields import Field, SmoothedField
from hiergames._methods.newton import Newton, Settled, Verdict
from hiergames._methods.session import Session
from hiergames._methods.strata import Batch
from hiergames._model.spec import Floats


def is_defined(field: Field, point: Floats) -> bool:
    """Whether the true game is, which has less room than a smoothed one."""
    program, batch = field.problem.values(field.averaging), Batch(np.zeros(1, np.uint64), 32)
    return bool(np.isfinite(field.session.means(program, point[None], batch)).all())


def pulled_inside(newton: Newton, settled: Settled) -> Settled:
    """A leader's constraint may be the very edge of the followers', and be met only nearly."""
    field, upper = newton.field, newton.field.problem.upper
    point, mean = settled.point, settled.values.mean(axis=0)
    if settled.step is not None and upper.rows:
        force = newton.metric(point, mean) * newton.scales.units(point)
        force[: upper.controls] = 0
        force[upper.controls :] *= [not row.is_equality for row in upper.rows]
        for margin in field.width * np.array([1e-6, 1e-4, 1e-2]):
            steps = newton.full_steps(point, (mean - margin * force)[None])
            if steps is not None and is_defined(field, point + steps[0]):
                return settled._replace(point=point + steps[0], step=settled.step - steps[0])
    return settled._replace(verdict=Verdict.AT_EDGE, step=None)


class EdgeField(SmoothedField):
    """A barrier also keeps the leaders to where the followers have a solution in every scenario."""

    route = "Newton steps along the edge of the followers' feasibility"

    def __init__(self, session: Session, averaging: Averaging, cost_scale: float) -> None:
        super().__init__(session, spare_diffuse=False, width=0.02)
        self.averaging, self._cost_scale = averaging, cost_scale

    @property
    def sparsity(self) -> None:
        return None

    def forces(self, points: Floats, batch: Batch) -> Floats:
        """The barrier's gradient. It is taken with the followers well inside their true set."""
        is_room = self._serves != np.arange(len(self._serves))
        program = self.problem.edge_forces(self.averaging)
        widths = self._widths(0.3 * ~is_room)
        # Followers at rest give a barrier no unit, and here any will do.
        return self.session.means(
            program, points, batch, np.where(self._gauges > 0, widths, ~is_room)
        )

    def outputs(self, points: Floats, batch: Batch, widen: float = 1.0) -> Floats:
        weight = widen * self.width * self._cost_scale
        field = super().outputs(points, batch, widen)[..., : self.problem.size]
        return field + weight * self.forces(points, batch)

    def outputs_for_slopes(self, points: Floats, batch: Batch) -> Floats:
        return self.outputs(points, batch)

    def interior(self, point: Floats, origin: Floats, units: Floats) -> Floats | None:
        """A place near `point` that is well clear of the edge, if one is found."""
        session = self.session
        reaches = np.repeat([0.03, 0.1, 0.3], 32)[:, None]
        moves = reaches * units * session.generator.uniform(-1, 1, (len(reaches), len(point)))
        moves[:, self.problem.upper.decisions :] = 0
        back = np.array([[0.01], [0.1], [0.5]]) * (origin - point)
        points = np.clip(point + np.vstack([moves, back]), *session.bounds)
        forces = self.forces(points, session.fresh_batch(1, 1))[:, 0]
        strain = np.abs(forces * units).max(axis=1) + 100 * np.abs((points - point) / units).max(1)
        return points[np.nanargmin(strain)] if np.isfinite(strain).any() else None
