# The one place that decides on threads.

cdef extern from "threads.h" nogil:
    # `wanted` is 0 for the default, which follows OMP_NUM_THREADS and threadpoolctl.
    int usable_threads "hg_usable_threads" (int wanted) noexcept
    void parallel_for "hg_parallel_for" (
        int threads,
        int64_t tasks,
        void (*task)(void* context, int thread, int64_t index) noexcept nogil,
        void* context,
    ) noexcept
    double clock_seconds "hg_seconds" () noexcept
    int flag_read "hg_flag_read" (int* flag) noexcept
    void flag_write "hg_flag_write" (int* flag, int value) noexcept
