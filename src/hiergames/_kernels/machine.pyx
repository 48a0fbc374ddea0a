"""Runs compiled programs. The classes here own the buffers and release the GIL."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer

import time

import numpy as np

include "core/base.pxi"
include "core/threads.pxi"
include "core/random.pxi"
include "core/mcp/mcp.pxi"
include "core/projection/projection.pxi"
include "core/tape/program.pxi"
include "core/tape/arithmetic.pxi"
include "core/tape/aggregate.pxi"
include "core/tape/calls.pxi"
include "core/tape/machine.pxi"
include "core/tape/pieces.pxi"
include "core/methods/chain.pxi"
include "core/methods/vrspp.pxi"
include "core/methods/quantiles.pxi"
include "core/methods/zeroth.pxi"
include "core/methods/zeroth_game.pxi"
include "core/methods/zeroth_response.pxi"

include "runner.pxi"
include "lane_counts.pxi"
include "piece_runner.pxi"
include "chain_runner.pxi"
include "quantile_runner.pxi"
include "zeroth_runner.pxi"
