# The header's constants, the version, and what each status means.

cdef extern from "hiergames.h" nogil:
    enum:
        HG_BUDGET, HG_BAD_ARGUMENT, HG_UNKNOWN_NAME, HG_UNREADABLE_FILE, HG_BAD_FILE, HG_NEWER_FILE
        HG_OLDER_FILE, HG_UNSUPPORTED, HG_STALLED
        HG_PROX, HG_STEP, HG_OFFSET, HG_TOLERANCE, HG_MAX_SAMPLES, HG_LEAST_SCALE
        HG_LEADERS, HG_FOLLOWERS, HG_RANDOM_INPUTS, HG_PARAMETERS
    const char* HG_RELEASE  # Defined by the build.
    ctypedef int (*hg_mcp_function)(void*, const double*, double*, double*) noexcept
    ctypedef int (*hg_map)(void*, uint64_t, const double*, double*) noexcept
    ctypedef int (*hg_cost)(void*, uint64_t, const double*, double*) noexcept


cdef public const char* hg_version() noexcept nogil:
    return HG_RELEASE


cdef public const char* hg_status_message(int status) noexcept nogil:
    if status == OK:
        return "success"
    elif status == NO_MEMORY:
        return "there is not enough memory, or a size is over the limit"
    elif status == NOT_FINITE:
        return "a value is NaN or infinite: check the inputs, or take shorter steps"
    elif status == NO_SOLUTION:
        return "a complementarity problem, or a leader's, is infeasible or unbounded"
    elif status == NOT_SOLVED:
        return "no solution of a complementarity problem or projection was found"
    elif status == NOT_MONOTONE:
        return "the followers' problem is not monotone"
    elif status == SINGULAR:
        return "a linear system is singular"
    elif status == EMPTY_SET:
        return "a feasible set is empty: loosen a bound or a constraint"
    elif status == CALLBACK_FAILED:
        return "the callback returned a failure"
    elif status == HG_BUDGET:
        return "the tolerance was not met: raise HG_MAX_SAMPLES or HG_TOLERANCE"
    elif status == HG_BAD_ARGUMENT:
        return "an argument is NULL, out of range or of the wrong size"
    elif status == HG_UNKNOWN_NAME:
        return "the game has nothing of that name and kind"
    elif status == HG_UNREADABLE_FILE:
        return "the file cannot be opened or read"
    elif status == HG_BAD_FILE:
        return "the file is not an exported game, or is damaged: export it again"
    elif status == HG_NEWER_FILE:
        return "the file needs a newer release of the library"
    elif status == HG_OLDER_FILE:
        return "the file is too old for this function: export the game again"
    elif status == HG_UNSUPPORTED:
        return "the answer is on a kink or an edge, or a price jumps: use hg.solve in Python"
    elif status == HG_STALLED:
        return "no step makes progress: give another start, or see hg.diagnose in Python"
    return "unknown status"
