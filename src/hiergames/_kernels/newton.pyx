"""Python's way into the default method of core/methods/newton/."""

from cpython.exc cimport PyErr_CheckSignals

import numpy as np

include "core/base.pxi"
include "core/random.pxi"
include "core/mcp/mcp.pxi"
include "core/methods/newton/newton.pxi"

include "newton_measures.pxi"
include "newton_host.pxi"
include "newton_runner.pxi"
