"""Step curves of residuals, averaged over many rows or turned into their incidences."""

from cython.parallel cimport prange
from libc.math cimport INFINITY

from .runtime cimport threads_for

import numpy as np

cdef enum:
    LANES = 4  # merges that run side by side, since each step of one waits for the last
cdef double FAR = 1e300


cdef void merge_lanes(const double *knots, const double *values, const double *linear,
                      const double *weight, Py_ssize_t n_steps, const double *points,
                      double *out) noexcept nogil:
    cdef Py_ssize_t passed[LANES]
    cdef double totals[LANES]
    cdef Py_ssize_t step, lane, k, is_passed
    for lane in range(LANES):
        passed[lane], totals[lane] = 0, 0
    for step in range(n_steps):
        for lane in range(LANES):
            k = passed[lane]
            is_passed = knots[k] <= points[lane] - linear[step - k]
            totals[lane] += <double> (1 - is_passed) * weight[step - k] * values[k]
            passed[lane] = k + is_passed
    for lane in range(LANES):
        out[lane] = totals[lane]


def step_sums(knots, const double[::1] values, linear, weight, points, int n_threads):
    """For each point, the sum over rows of weight * values[number of knots <= point - linear].

    The knots rise, and `linear` falls. Both are finite.
    """
    cdef Py_ssize_t n_steps = len(knots) + len(linear), count = len(points), first
    cdef const double[::1] ended = np.append(knots, INFINITY), rows = np.append(linear, -INFINITY)
    cdef const double[::1] weights = np.append(weight, 0.0)
    cdef const double[::1] at = np.append(np.clip(points, -FAR, FAR), np.zeros(LANES))
    found = np.empty(count + LANES)
    cdef double[::1] out = found
    n_threads = threads_for(<double> n_steps * count, n_threads)
    for first in prange(0, count, LANES, nogil=True, num_threads=n_threads, schedule="dynamic"):
        merge_lanes(&ended[0], &values[0], &rows[0], &weights[0], n_steps, &at[first], &out[first])
    return found[:count]


cdef struct Steps:
    const double *knots
    const double *hazards
    Py_ssize_t n_causes, n_points
    const double *points
    double tolerance


cdef void follow(const Steps *steps, const double *linear, Py_ssize_t *position,
                 double *out) noexcept nogil:
    """`out` is (causes + 1, points), and its first column is zero."""
    cdef Py_ssize_t m = steps.n_points, k, q, n_causes = steps.n_causes
    cdef double alive = 1, soonest, total, limit
    for q in range(m):
        for k in range(n_causes if q else 0):
            out[k * m + q] = out[k * m + q - 1]
        limit = steps.points[q] + steps.tolerance
        while True:
            soonest = INFINITY
            for k in range(n_causes):
                soonest = min(soonest, steps.knots[position[k]] + linear[k])
            if not soonest <= limit:
                break
            soonest, total = soonest + steps.tolerance, 0
            for k in range(n_causes):
                if steps.knots[position[k]] + linear[k] <= soonest:
                    total += steps.hazards[position[k]]
            for k in range(n_causes):
                if steps.knots[position[k]] + linear[k] <= soonest:
                    out[k * m + q] += alive * steps.hazards[position[k]] / max(total, 1.0)
                    position[k] += 1
            alive *= 1 - min(total, 1.0)
        out[n_causes * m + q] = alive


def incidences(const double[::1] knots, const double[::1] hazards, first,
               const double[:, ::1] linear, points, double tolerance, int n_threads):
    """(rows, causes + 1, points): each cause's Aalen-Johansen incidence, and then the survival.

    A row's steps for a cause are those from `first` (rows, causes) up to an infinite knot, and
    come at knots + linear. The points rise.
    """
    cdef Py_ssize_t[:, ::1] position = np.array(first, np.intp, order="C")
    cdef const double[::1] at = np.clip(points, -FAR, FAR)
    cdef Py_ssize_t n = linear.shape[0], i
    cdef Steps steps
    found = np.zeros((n, linear.shape[1] + 1, at.shape[0]))
    if found.size == 0:
        return found
    cdef double[:, :, ::1] out = found
    steps.knots, steps.hazards, steps.points = &knots[0], &hazards[0], &at[0]
    steps.n_causes, steps.n_points, steps.tolerance = linear.shape[1], at.shape[0], tolerance
    n_threads = threads_for(4.0 * n * knots.shape[0], n_threads)
    for i in prange(n, nogil=True, num_threads=n_threads, schedule="dynamic", chunksize=16):
        follow(&steps, &linear[i, 0], &position[i, 0], &out[i, 0, 0])
    return found


def sparse_cross(a, b):
    """a' b as a dense matrix, for two compressed sparse row matrices. Either may have more rows."""
    cdef const Py_ssize_t[::1] a_ends = a.indptr.astype(np.intp, copy=False)
    cdef const Py_ssize_t[::1] b_ends = b.indptr.astype(np.intp, copy=False)
    cdef const Py_ssize_t[::1] a_columns = a.indices.astype(np.intp, copy=False)
    cdef const Py_ssize_t[::1] b_columns = b.indices.astype(np.intp, copy=False)
    cdef const double[::1] a_values = a.data, b_values = b.data
    cdef Py_ssize_t row, j, k
    found = np.zeros((a.shape[1], b.shape[1]))
    cdef double[:, ::1] out = found
    with nogil:
        for row in range(min(a_ends.shape[0], b_ends.shape[0]) - 1):
            for j in range(a_ends[row], a_ends[row + 1]):
                for k in range(b_ends[row], b_ends[row + 1]):
                    out[a_columns[j], b_columns[k]] += a_values[j] * b_values[k]
    return found
