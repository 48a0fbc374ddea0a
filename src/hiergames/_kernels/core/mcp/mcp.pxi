# The box-complementarity solver: find z in [lower, upper] with F_j(z) >= 0 at a lower bound,
# F_j(z) <= 0 at an upper bound, and F_j(z) = 0 in between.
# Needs base.pxi. Callers use mcp_setup, mcp_forget, mcp_set_poll, mcp_solve_affine,
# mcp_suggest, mcp_solve_nonlinear and mcp_linear_solve.

include "network/types.pxi"
include "types.pxi"
include "matrix.pxi"
include "units.pxi"
include "dense.pxi"
include "ordering.pxi"
include "sparse.pxi"
include "linear.pxi"
include "pivoting.pxi"
include "regimes.pxi"
include "vertex.pxi"
include "lemke.pxi"
include "interior.pxi"
include "barrier.pxi"
include "network/network.pxi"
include "setup.pxi"
include "solve.pxi"
include "nonlinear.pxi"
