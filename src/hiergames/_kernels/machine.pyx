"""Runs compiled programs. The classes here own the buffers and release the GIL."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer

import time

import numpy as np

include "core/base.pxi"
include "core/threads.pxi"
include "core/random.pxi"
include "core/mcp.pxi"
include "core/projection.pxi"
include "core/program.pxi"
include "core/arithmetic.pxi"
include "core/aggregate.pxi"
include "core/calls.pxi"
include "core/machine.pxi"
include "core/chain.pxi"
include "core/zeroth.pxi"
include "core/zeroth_game.pxi"
include "core/zeroth_response.pxi"

include "runner.pxi"
include "chain_runner.pxi"
include "zeroth_runner.pxi"
