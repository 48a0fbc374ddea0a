# The network solver. types.pxi says how it works, and mcp.pxi includes that before `Mcp`.

include "factor.pxi"
include "tableau.pxi"
include "path.pxi"
include "units.pxi"
include "setup.pxi"
include "derivative.pxi"
include "solve.pxi"
include "newton.pxi"
