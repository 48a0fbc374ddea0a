"""The core's exact projections, on arrays."""

import numpy as np

include "core/base.pxi"
include "core/projection/projection.pxi"
include "core/projection/batch.pxi"


cdef class Projector:
    """A region, described as in core/projection/projection.pxi. One thread may use it at a time."""

    cdef Region region
    cdef RegionBatch batch
    cdef Arena arena

    def __cinit__(self, layout, numbers):
        cdef const int32_t[::1] view = np.ascontiguousarray(layout, dtype=np.int32)
        cdef int status = NOT_SOLVED
        if view.shape[0]:
            status = region_setup(&self.region, &self.arena, &view[0], view.shape[0])
        if status == OK:
            region_batch_setup(&self.batch, &self.arena, &self.region)
        if self.arena.failed:
            raise MemoryError("There is no memory for the region.")
        if status != OK:
            raise ValueError("The region's layout is malformed.")
        self.load(numbers)

    def __dealloc__(self):
        arena_release(&self.arena)

    def load(self, numbers):
        """Replace the numbers, and return the status: EMPTY_SET if they describe no point."""
        cdef const double[::1] view = np.ascontiguousarray(numbers, dtype=np.float64)
        cdef int64_t count = region_number_count(&self.region)
        if view.shape[0] != count:
            raise ValueError(f"The region needs {count} numbers, but got {view.shape[0]}.")
        return region_load(&self.region, &view[0] if count else NULL)

    def project(self, points):
        """A failure's status, or OK, and the projection of a point or of each row."""
        return self.each(points, -1)

    def project_piece(self, int piece, points):
        """Like `project`, but moves only the coordinates of one piece."""
        if not 0 <= piece < self.region.piece_count:
            raise IndexError(f"The region has no piece {piece}.")
        return self.each(points, piece)

    cdef each(self, points, int piece):
        result = np.array(points, dtype=np.float64, order="C")
        cdef int n = self.region.n, status = self.region.status
        if result.ndim not in (1, 2) or result.shape[result.ndim - 1] != n:
            raise ValueError(f"Points need shape ({n},) or (k, {n}), but have {result.shape}.")
        cdef double[::1] flat = result.reshape(-1)
        cdef Py_ssize_t j
        if flat.shape[0] == 0:
            return status, result
        with nogil:
            if piece < 0:
                status = region_batch_project(&self.batch, &flat[0], flat.shape[0] // n)
            else:
                status = region_batch_piece(&self.batch, piece, &flat[0], flat.shape[0] // n)
                for j in range(flat.shape[0]):
                    status = status if isfinite(flat[j]) else NOT_FINITE
        return status, result


# In this unit the name itself belongs to the C struct.
globals()["Region"] = Projector
