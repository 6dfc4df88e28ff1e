"""What the solver asks of a smoothed score."""

from libc.math cimport NAN
from libc.string cimport memcpy

from .small cimport array_of

import numpy as np


cdef class Score:
    """It stands at one point at a time.

    A subclass in Python gives `sums`, `sandwich_slope` and `score_cov`.
    """

    def __init__(self, Py_ssize_t p):
        self.p = p

    cdef int evaluate(self, const double *theta, const double *smoothing,
                      Point *out) except -1 nogil:
        """`smoothing` is NULL for none."""
        with gil:
            matrix = None if smoothing == NULL else array_of(smoothing, (self.p, self.p))
            score, slope, objective = self.sums(array_of(theta, self.p), matrix)
            copy_from(score, self.p, out.score)
            copy_from(slope, self.p * self.p, out.slope)
            out.objective = NAN if objective is None else objective
        return 0

    cdef int fill_sandwich_slope(self, const Point *latest, double *out) except -1 nogil:
        with gil:
            return copy_from(self.sandwich_slope(), self.p * self.p, out)

    cdef int fill_score_cov(self, double *out) except -1 nogil:
        with gil:
            return copy_from(self.score_cov(), self.p * self.p, out)


cdef int copy_from(values, Py_ssize_t n, double *out) except -1:
    cdef const double[::1] flat = np.ascontiguousarray(values, float).reshape(n)
    memcpy(out, &flat[0], n * sizeof(double))
    return 0
