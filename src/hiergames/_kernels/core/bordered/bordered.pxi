# Followers solved side by side, in vector lanes; bordered.h describes the method.
# Needs tape/arithmetic.pxi. Callers use worker_take_tilings, tiling_solves_all, lanes_left,
# wants_weights and solution_write.

include "types.pxi"
include "layout.pxi"
include "starts.pxi"
include "setup.pxi"
include "solve.pxi"
include "responses.pxi"
