"""What each way of visiting the pairs of rows gives."""

from libc.stdint cimport uint8_t

from .views cimport matrix_of, rows_of

import numpy as np


cdef class PairSums:
    """K_ij = Phi((e_j - e_i) / r_ij) within strata, r_ij^2 = |u_i - u_j|^2 + h2_i + h2_j.

    `u` is (q, n), where q may be 0. It holds O(n) numbers.
    """

    def __cinit__(self):
        self.memory = Scratch()

    def __init__(self, const double[::1] e, const double[:, ::1] u, const double[::1] h2,
                 const uint8_t[::1] event, const double[::1] weight, const Py_ssize_t[::1] bounds,
                 double tolerance, int n_threads):
        self.owners = e, u, h2, event, weight, bounds
        with nogil:
            self.arrange(Points(&e[0], &h2[0], matrix_of(u), tolerance),
                         rows_of(event, weight, bounds), n_threads)

    cdef int arrange(self, Points points, Rows rows, int n_threads) except -1 nogil:
        """Start afresh on these points, whose arrays must outlive the sums."""
        with gil:
            raise NotImplementedError

    cdef int fill_gehan(self, Matrix x, Point *out, double *degree) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int fill_products(self, Matrix vectors, const Py_ssize_t *counts, double tie, Flow flow,
                           Matrix out) except -1 nogil:
        with gil:
            raise NotImplementedError

    def gehan(self, const double[:, ::1] x):
        """Gehan's score, slope and objective, and each row's sum of pair weight * phi / r."""
        cdef Py_ssize_t p = x.shape[0]
        score, slope, degree = np.empty(p), np.empty((p, p)), np.empty(self.rows.n)
        cdef double[::1] score_out = score, degree_out = degree
        cdef double[:, ::1] slope_out = slope
        cdef Point point = Point(&score_out[0], &slope_out[0, 0], 0)
        with nogil:
            self.fill_gehan(matrix_of(x), &point, &degree_out[0])
        return score, slope, point.objective, degree

    def products(self, ahead, behind, near, double tie, Flow flow=ANY):
        """K ahead, K' behind and (phi / r) near, for three lists of (n,) or (m, n) arrays.

        Returns three arrays, each with its list's rows stacked. `tie` is K for two rows with
        r = 0 and equal residuals, and so for a row with itself where h = 0.
        """
        cdef Py_ssize_t counts[3]
        counts[:] = [sum([v.size for v in own]) // self.rows.n for own in (ahead, behind, near)]
        cdef const double[:, ::1] vectors = np.vstack([*ahead, *behind, *near], dtype=float)
        result = np.empty_like(vectors)
        cdef double[:, ::1] out = result
        with nogil:
            self.fill_products(matrix_of(vectors), counts, tie, flow, matrix_of(out))
        return result[:counts[0]], result[counts[0]:][:counts[1]], result[counts[0] + counts[1]:]
