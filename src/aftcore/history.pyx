"""Baseline ages along subjects' histories of covariates."""

from cython.parallel cimport prange
from libc.math cimport exp, log
from libc.stdint cimport uint8_t

from .runtime cimport SORTING_WORK, threads_for
from .views cimport Matrix, matrix_of, row

import numpy as np

cdef enum:
    PARTS = 16
cdef double LARGEST_POWER = 300  # of e, so that no sum overflows on the way to a far point


cdef void follow(Matrix x, const double *log_rate, const double *duration, const uint8_t *is_first,
                 Py_ssize_t first, Py_ssize_t last, double *log_age, Matrix z) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double age = 0, gain, share
    for i in range(first, last):
        if duration[i] == 0 and not is_first[i]:  # the same point again, to the bit
            log_age[i] = log_age[i - 1]
            for k in range(x.n_rows):
                row(z, k)[i] = row(z, k)[i - 1]
            continue
        gain = duration[i] * exp(max(-LARGEST_POWER, min(log_rate[i], LARGEST_POWER)))
        age = gain if is_first[i] else age + gain
        log_age[i], share = log(age), gain / age
        for k in range(x.n_rows):
            row(z, k)[i] = row(x, k)[i]
            if not is_first[i]:
                row(z, k)[i] += (1 - share) * (row(z, k)[i - 1] - row(x, k)[i])


def baseline_ages(const double[:, ::1] x, const double[::1] log_rate, const double[::1] duration,
                  const uint8_t[::1] is_first, double[:, ::1] z, int n_threads):
    """log u at each point, where a subject's u grows by duration * exp(log_rate) up to it.

    Fills `z` with the mean of the subject's x so far, weighted by those gains.
    """
    cdef Py_ssize_t n = x.shape[1], part
    cdef Py_ssize_t ends[PARTS + 1]
    log_age = np.empty(n)
    cdef double[::1] out = log_age
    cdef Matrix covariates = matrix_of(x), means = matrix_of(z)
    for part in range(PARTS + 1):
        ends[part] = n * part // PARTS
        while 0 < ends[part] < n and not is_first[ends[part]]:
            ends[part] += 1
    n_threads = threads_for(n * SORTING_WORK, n_threads)
    for part in prange(PARTS, nogil=True, num_threads=n_threads, schedule="dynamic"):
        follow(covariates, &log_rate[0], &duration[0], &is_first[0], ends[part], ends[part + 1],
               &out[0], means)
    return log_age
