# The box-complementarity solver: find z in [lower, upper] with F_j(z) >= 0 at a lower bound,
# F_j(z) <= 0 at an upper bound, and F_j(z) = 0 in between.
# Needs base.pxi. Callers use mcp_setup, mcp_forget, mcp_set_poll, mcp_solve_affine,
# mcp_suggest, mcp_solve_nonlinear and mcp_linear_solve.

include "mcp_types.pxi"
include "mcp_matrix.pxi"
include "mcp_units.pxi"
include "mcp_dense.pxi"
include "mcp_ordering.pxi"
include "mcp_sparse.pxi"
include "mcp_linear.pxi"
include "mcp_pivoting.pxi"
include "mcp_regimes.pxi"
include "mcp_vertex.pxi"
include "mcp_lemke.pxi"
include "mcp_interior.pxi"
include "mcp_barrier.pxi"
include "mcp_setup.pxi"
include "mcp_solve.pxi"
include "mcp_nonlinear.pxi"
