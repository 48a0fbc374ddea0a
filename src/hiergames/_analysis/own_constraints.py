"""One leader's constraints near a point, as a polyhedron to project on."""

from __future__ import annotations

import numpy as np

from hiergames._analysis.own_problems import Cohort, View
from hiergames._compiler.regions import POLYHEDRON
from hiergames._kernels.projections import Region
from hiergames._kernels.status import Status
from hiergames._model.spec import Floats


class Tangent:
    """The bounds, and the rows linearised at `centre`. Distance is measured in `units`."""

    def __init__(self, view: View, one: Cohort, centre: Floats, units: Floats) -> None:
        self.centre, self.units = centre, units
        self.slopes = view.slopes(one, centre, 1e-4 * units)[1:]
        self.values = np.nan_to_num(view(one, centre[None, None])[1][0, 0].mean(axis=-1))
        self._is_equality = view.costs.is_equality[one.rows[0]]
        self._bounds = [bound[one.entries[0]] for bound in view.costs.session.bounds]

    @property
    def row_units(self) -> Floats:
        sizes: Floats = np.maximum(np.abs(self.slopes) @ self.units, np.abs(self.values))
        return np.where(sizes > 0, sizes, 1.0)

    def project(self, points: Floats, units: Floats | None = None) -> Floats:
        """Each row of `points` projected; only on the bounds if the polyhedron is empty."""
        units = self.units if units is None else units
        order = np.argsort(~self._is_equality, kind="stable")
        order = order[self.slopes[order].any(axis=1)]
        if order.size:
            size, equalities = len(units), self._is_equality[order].sum()
            layout = [size, 1, POLYHEDRON, size, len(order), equalities, *range(size)]
            rows = np.column_stack([self.slopes[order] * units, -self.values[order]])
            box = [(bound - self.centre) / units for bound in self._bounds]
            region = Region(layout, np.concatenate([*box, rows.ravel()]))
            status, moves = region.project((points - self.centre) / units)
            if status == Status.OK:
                points = self.centre + moves * units
        return np.asarray(np.clip(points, *self._bounds))
