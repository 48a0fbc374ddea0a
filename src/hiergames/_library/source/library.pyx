"""libhiergames: the core behind the functions of include/hiergames.h.

The linker discards this unit's module set-up, and fails if anything left refers to Python.
"""

include "../../_kernels/core/base.pxi"
include "../../_kernels/core/threads.pxi"
include "../../_kernels/core/random.pxi"
include "../../_kernels/core/mcp.pxi"
include "../../_kernels/core/projection.pxi"
include "../../_kernels/core/program.pxi"
include "../../_kernels/core/arithmetic.pxi"
include "../../_kernels/core/aggregate.pxi"
include "../../_kernels/core/calls.pxi"
include "../../_kernels/core/machine.pxi"
include "../../_kernels/core/chain.pxi"
include "../../_kernels/core/zeroth.pxi"

include "status.pxi"
include "checks.pxi"
include "region.pxi"
include "complementarity.pxi"
include "vrspp.pxi"
include "solver.pxi"
include "game_file.pxi"
include "game.pxi"
