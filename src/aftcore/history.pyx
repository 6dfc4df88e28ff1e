"""Baseline ages along subjects' histories of covariates."""

from cython.parallel cimport prange
from libc.stdint cimport uint8_t

from .loops cimport AFT_BLOCK
from .runtime cimport SORTING_WORK, loops, threads_for
from .views cimport Matrix, matrix_of, row, vector_of

import numpy as np

cdef enum:
    PARTS = 16
    LANES = 4
cdef double LARGEST_POWER = 300  # of e, so that no sum overflows on the way to a far point


cdef struct History:
    Matrix x
    const double *slopes  # of the log rate in x
    const double *log_rate  # where x is zero, or NULL for zero
    const double *duration
    const uint8_t *is_first
    double per_log  # units of the result in one natural log


cdef void average(Matrix columns, const double *kept, Py_ssize_t first, Py_ssize_t n,
                  Matrix means) noexcept nogil:
    """Each mean keeps a share of the one before. Columns go side by side, as each must wait."""
    cdef const double *source[LANES]
    cdef double *target[LANES]
    cdef double mean[LANES]
    cdef Py_ssize_t group, i, k
    for group in range((columns.n_rows + LANES - 1) // LANES):
        for k in range(LANES):  # the last column fills any spare lanes
            source[k] = row(columns, min(group * LANES + k, columns.n_rows - 1)) + first
            target[k] = row(means, min(group * LANES + k, columns.n_rows - 1)) + first
            mean[k] = (target[k] - 1)[0] if kept[0] != 0 else 0.0
        for i in range(n):
            for k in range(LANES):  # a share of one leaves the mean as it was, to the bit
                mean[k] = kept[i] * mean[k] + (1 - kept[i]) * source[k][i]
                target[k][i] = mean[k]


cdef void follow(History history, Py_ssize_t first, Py_ssize_t last, double *log_age,
                 Matrix columns, Matrix means) noexcept nogil:
    cdef double gain[AFT_BLOCK]
    cdef double kept[AFT_BLOCK]
    cdef double age = 0
    cdef Py_ssize_t i, n
    while first < last:
        n = min(last - first, <Py_ssize_t> AFT_BLOCK)
        loops.combine(history.log_rate + first if history.log_rate != NULL else NULL,
                      history.slopes, history.x.data + first, history.x.stride, history.x.n_rows, n,
                      gain)
        loops.exponentials(gain, n, LARGEST_POWER)
        loops.multiply(gain, history.duration + first, NULL, n, gain)
        for i in range(n):
            kept[i] = age * (1 - history.is_first[first + i])
            age = kept[i] + gain[i]
            gain[i] = age
        if means.n_rows:
            for i in range(n):
                kept[i] /= max(gain[i], 1e-300)  # a subject may have a point at age zero
            average(columns, kept, first, n, means)
        loops.logarithms(gain, n)
        loops.combine(NULL, &history.per_log, gain, 0, 1, n, log_age + first)
        first += n


def baseline_ages(const double[:, ::1] x, const double[::1] log_rate, const double[::1] duration,
                  const uint8_t[::1] is_first, double[:, ::1] z, int n_threads, *,
                  const double[::1] slopes=None, double unit=1, const double[:, ::1] columns=None):
    """Return log(u) / unit at each point, where a subject's u grows by duration * rate up to it.

    The log of the rate is log_rate + slopes' x, and either may be None. Unless `z` is None, it gets
    the subject's mean so far of `columns`, or else of x, weighted by those gains.
    """
    cdef History along = History(matrix_of(x), vector_of(slopes), vector_of(log_rate), &duration[0],
                                 &is_first[0], 1 / unit)
    along.x.n_rows *= slopes is not None
    cdef Matrix sources = matrix_of(x if columns is None else columns)
    cdef Matrix targets = Matrix(NULL, 0, 0) if z is None else matrix_of(z)
    cdef Py_ssize_t n = x.shape[1], part
    cdef Py_ssize_t ends[PARTS + 1]
    log_age = np.empty(n)
    cdef double[::1] out = log_age
    for part in range(PARTS + 1):
        ends[part] = n * part // PARTS
        while 0 < ends[part] < n and not is_first[ends[part]]:
            ends[part] += 1
    n_threads = threads_for(n * SORTING_WORK / 4, n_threads)
    for part in prange(PARTS, nogil=True, num_threads=n_threads, schedule="dynamic"):
        follow(along, ends[part], ends[part + 1], &out[0], sources, targets)
    return log_age
