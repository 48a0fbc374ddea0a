"""Python's way into the box-complementarity solver of core/mcp/mcp.pxi."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals

include "core/base.pxi"
include "core/threads.pxi"
include "core/mcp/mcp.pxi"


# Right-hand sides are solved in runs of fixed length, each from a cold start, so that the number
# of threads cannot change a bit.
cdef struct Batch:
    Mcp* workspaces
    const double* values
    const double* q
    const double* lower
    const double* upper
    double* z
    int32_t* statuses
    int64_t samples
    int64_t run_length
    int64_t first_run


cdef void solve_run(void* context, int thread, int64_t index) noexcept nogil:
    cdef Batch* b = <Batch*>context
    cdef Mcp* s = b.workspaces + thread
    cdef int64_t first = (b.first_run + index) * b.run_length, i
    cdef int status
    mcp_forget(s)
    for i in range(first, min(first + b.run_length, b.samples)):
        status = mcp_solve_affine(
            s, b.values, i > first, b.q + i * s.n, b.lower, b.upper, 0, b.z + i * s.n, NULL
        )
        if status != OK:
            b.statuses[i] = status
            return


cdef int poll_signals(void* context) noexcept nogil:
    with gil:
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            (<AffineSolver>context).raised = error
            return 1
    return 0


cdef int call_python_map(void* context, const double* z, double* F, double* values) noexcept nogil:
    with gil:
        try:
            (<AffineSolver>context).evaluate(z, F, values)
        except BaseException as error:
            (<AffineSolver>context).raised = error
            return CALLBACK_FAILED
    return OK


cdef class AffineSolver:
    """Solves complementarity problems whose Jacobians share one lifted CSR pattern.

    The pattern has order n + k and no duplicates. Its last k rows define aggregates from the
    unknowns and earlier aggregates, with -1 on their diagonal. One thread may use it at a time.
    """

    cdef Arena arena
    cdef Mcp* workspaces
    cdef int ready, n, k, count
    cdef const int32_t[::1] row_start
    cdef const int32_t[::1] column
    cdef object raised, function

    def __cinit__(self, int n, int k, row_start, column):
        starts, columns = np.array(row_start, np.int32), np.array(column, np.int32)
        if n < 1 or k < 0 or starts.shape != (n + k + 1,) or columns.shape != (starts[n + k],):
            raise ValueError("The pattern's arrays do not have the lengths of its order.")
        if starts[0] != 0 or (np.diff(starts) < 0).any():
            raise ValueError("The pattern's rows must start at 0 and follow one another.")
        if columns.size and not 0 <= columns.min() <= columns.max() < n + k:
            raise ValueError("The pattern has a column out of range.")
        self.n, self.k, self.count = n, k, columns.size
        self.row_start, self.column = starts, np.append(columns, np.int32(0))
        self.prepare(1)

    def __dealloc__(self):
        arena_release(&self.arena)

    cdef int prepare(self, int threads) except -1:
        cdef Mcp* workspaces
        cdef int status
        if threads <= self.ready:
            return 0
        workspaces = <Mcp*>arena_take(&self.arena, threads, sizeof(Mcp))
        if workspaces == NULL:
            raise MemoryError("No memory for the complementarity solver.")
        if self.ready:
            memcpy(workspaces, self.workspaces, self.ready * sizeof(Mcp))
        self.workspaces = workspaces
        while self.ready < threads:
            with nogil:
                status = mcp_setup(
                    workspaces + self.ready, &self.arena, self.n, self.k, &self.row_start[0],
                    &self.column[0],
                )
            if status != OK:
                raise MemoryError(f"The factors of {self.n:,} coupled unknowns are too large.")
            self.ready += 1
        # Workspace 0 is the calling thread's, the only one on which signals can be seen.
        mcp_set_poll(workspaces, poll_signals, <void*>self)
        return 0

    cdef int check_sizes(self, int64_t values, int64_t a, int64_t b, int64_t c) except -1:
        if values != self.count or a != self.n or b != self.n or c != self.n:
            raise ValueError(f"Expected {self.count} values and vectors of length {self.n}.")
        return 0

    cdef int raise_pending(self) except -1:
        error, self.raised = self.raised, None
        if error is not None:
            raise error
        return 0

    cdef int evaluate(self, const double* z, double* F, double* values) except -1:
        cdef const double[::1] new_F, new_values
        new_F, new_values = self.function(np.array(<const double[:self.n]>z))
        self.check_sizes(new_values.shape[0], new_F.shape[0], self.n, self.n)
        mcp_copy(F, &new_F[0], self.n)
        mcp_copy(values, first_of(new_values), self.count)
        return 0

    def forget(self):
        """Drop the warm start."""
        mcp_forget(self.workspaces)

    def solve(
        self, const double[::1] values, const double[::1] q, const double[::1] lower,
        const double[::1] upper, double barrier=0, double[::1] weights=None,
    ):
        """Return the status and z. `weights`, of length 3 n, receives the linearised solution."""
        cdef int status
        cdef double* weights_out = self.optional_weights(weights)
        self.check_sizes(values.shape[0], q.shape[0], lower.shape[0], upper.shape[0])
        answer = np.zeros(self.n)
        cdef double[::1] z = answer
        with nogil:
            status = mcp_solve_affine(
                self.workspaces, first_of(values), False, &q[0], &lower[0], &upper[0], barrier,
                &z[0], weights_out,
            )
        self.raise_pending()
        return status, answer

    cdef double* optional_weights(self, double[::1] weights) except? NULL:
        if weights is None:
            return NULL
        if weights.shape[0] != 3 * self.n:
            raise ValueError(f"Expected {3 * self.n} weights.")
        return &weights[0]

    def solve_map(
        self, function, const double[::1] lower, const double[::1] upper, double barrier=0,
        double[::1] weights=None,
    ):
        """As `solve`, for the nonlinear map with `F, values = function(z)`."""
        cdef int status
        cdef double* weights_out = self.optional_weights(weights)
        self.check_sizes(self.count, self.n, lower.shape[0], upper.shape[0])
        answer = np.zeros(self.n)
        cdef double[::1] z = answer
        self.function = function
        with nogil:
            status = mcp_solve_nonlinear(
                self.workspaces, call_python_map, <void*>self, &lower[0], &upper[0], barrier,
                &z[0], weights_out,
            )
        self.function = None
        self.raise_pending()
        return status, answer

    def solve_linearised(
        self, const double[::1] values, const double[::1] weights, const double[:, ::1] rhs,
        bint transpose=False,
    ):
        """Solve (diag(free) J + diag(at_lower + at_upper)) x = b for each row b of `rhs`."""
        cdef int status, count = rhs.shape[0]
        self.check_sizes(values.shape[0], rhs.shape[1], weights.shape[0] // 3, self.n)
        answer = np.zeros((count, self.n))
        cdef double[:, ::1] x = answer
        if count == 0:
            return OK, answer
        with nogil:
            status = mcp_linear_solve(
                self.workspaces, first_of(values), False, &weights[0], transpose, count,
                &rhs[0, 0], &x[0, 0],
            )
        self.raise_pending()
        return status, answer

    def solve_batch(
        self, const double[::1] values, const double[:, ::1] q, const double[::1] lower,
        const double[::1] upper, int threads,
    ):
        """Return the status of the first row of q that fails, that row's index, and all of z."""
        cdef Batch b
        cdef int64_t runs, stride, tasks
        cdef double started
        self.check_sizes(values.shape[0], q.shape[1], lower.shape[0], upper.shape[0])
        answer, statuses = np.empty((q.shape[0], self.n)), np.zeros(q.shape[0], np.int32)
        if q.shape[0] == 0:
            return OK, -1, answer
        cdef double[:, ::1] z = answer
        cdef int32_t[::1] codes = statuses
        b.samples, b.run_length = q.shape[0], 256 if self.n <= 64 else 64 if self.n <= 200 else 16
        runs = (b.samples + b.run_length - 1) // b.run_length
        threads = min(usable_threads(threads), runs)
        self.prepare(threads)
        b.workspaces, b.values, b.q = self.workspaces, first_of(values), &q[0, 0]
        b.lower, b.upper, b.z, b.statuses = &lower[0], &upper[0], &z[0, 0], &codes[0]
        b.first_run, stride = 0, threads
        while b.first_run < runs:
            tasks, started = min(stride, runs - b.first_run), clock_seconds()
            with nogil:
                parallel_for(threads, tasks, solve_run, &b)
            self.raise_pending()
            PyErr_CheckSignals()
            done = statuses[b.first_run * b.run_length : (b.first_run + tasks) * b.run_length]
            if done.any():
                failed = b.first_run * b.run_length + int(np.flatnonzero(done)[0])
                return int(statuses[failed]), failed, answer
            b.first_run += tasks
            if clock_seconds() - started < 0.01:
                stride *= 4
        return OK, -1, answer


cdef inline const double* first_of(const double[::1] values) noexcept nogil:
    return &values[0] if values.shape[0] else NULL
