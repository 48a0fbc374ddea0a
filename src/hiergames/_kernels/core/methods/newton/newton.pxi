# The default method: retrospective sample average approximation (Pasupathy, 2010) on scrambled
# Sobol points, with Josephy-Newton steps. docs/methods.md states it. Python and the C library are
# its two hosts; it needs base.pxi, random.pxi and mcp/mcp.pxi.

include "settings.pxi"
include "vectors.pxi"
include "plan.pxi"
include "space.pxi"
include "jacobian.pxi"
include "host.pxi"
include "scales.pxi"
include "tails.pxi"
include "slopes.pxi"
include "steps.pxi"
include "error_budget.pxi"
include "incumbent.pxi"
include "actions.pxi"
include "passes.pxi"
include "controller.pxi"
