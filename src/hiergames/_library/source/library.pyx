"""libhiergames: the core behind the functions of include/hiergames.h.

The linker discards this unit's module set-up, and fails if anything left refers to Python.
"""

include "../../_kernels/core/base.pxi"
include "../../_kernels/core/threads.pxi"
include "../../_kernels/core/random.pxi"
include "../../_kernels/core/mcp/mcp.pxi"
include "../../_kernels/core/projection/projection.pxi"
include "../../_kernels/core/tape/program.pxi"
include "../../_kernels/core/tape/arithmetic.pxi"
include "../../_kernels/core/tape/aggregate.pxi"
include "../../_kernels/core/tape/calls.pxi"
include "../../_kernels/core/tape/machine.pxi"
include "../../_kernels/core/methods/chain.pxi"
include "../../_kernels/core/methods/vrspp.pxi"
include "../../_kernels/core/methods/quantiles.pxi"
include "../../_kernels/core/methods/zeroth.pxi"

include "status.pxi"
include "validate_program.pxi"
include "region.pxi"
include "complementarity.pxi"
include "rare_events.pxi"
include "method.pxi"
include "solver.pxi"
include "game_file.pxi"
include "game.pxi"
