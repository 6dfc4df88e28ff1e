"""The compiled kernels. They take arrays and a thread count, and release the GIL.

Matrices hold one variable in each row, so `x` is (p, n). Rows of one stratum are adjacent:
stratum s is `bounds[s]:bounds[s + 1]`. Work is cut into pieces that depend on the data alone
and are summed in a fixed order, so the thread count changes no bit of a result.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, pow, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint8_t, uint32_t, uint64_t, uintptr_t
from libc.string cimport memcpy, memset

from loops cimport (
    AFT_BLOCK, AFT_CUT, AFT_PAD, AFT_TINY_VARIANCE, aft_band, aft_build, aft_grid,
    aft_has_openmp, aft_loops, aft_max_threads, aft_rows, aft_task,
)

import numpy as np

include "runtime.pxi"
include "dense.pxi"
include "groups.pxi"
include "sort.pxi"
include "sweep.pxi"
include "influence.pxi"
include "intervals.pxi"
include "gehan.pxi"
include "band.pxi"
include "cells.pxi"
include "concordance.pxi"
