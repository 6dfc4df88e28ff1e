"""Small dense matrices, for iterations that hold no GIL. LAPACK would mean importing SciPy."""

from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

from .runtime cimport loops
from .scratch cimport Scratch

import numpy as np


cdef void multiply(const double *a, const double *b, Py_ssize_t p, double *out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(p):
        loops.combine(NULL, a + i * p, b, p, p, p, out + i * p)


cdef void multiply_by_transpose(const double *a, const double *b, Py_ssize_t p,
                                double *out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(p):
        apply(b, a + i * p, p, out + i * p)


cdef void apply(const double *a, const double *v, Py_ssize_t p, double *out) noexcept nogil:
    memset(out, 0, p * sizeof(double))
    loops.add_dots(v, a, p, p, p, out, 1)


cdef double dot(const double *a, const double *b, Py_ssize_t n) noexcept nogil:
    cdef double total = 0
    loops.add_dots(a, b, 0, 1, n, &total, 1)
    return total


cdef double length(const double *v, Py_ssize_t p) noexcept nogil:
    return sqrt(dot(v, v, p))


cdef double trace(const double *a, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(p):
        total += a[i * p + i]
    return total


cdef bint lower_root(const double *cov, Py_ssize_t p, double *out) noexcept nogil:
    """The lower triangular matrix with root' root = cov; false if there is none."""
    cdef Py_ssize_t i, j, k
    cdef double pivot, factor
    memcpy(out, cov, p * p * sizeof(double))
    for i in range(p - 1, -1, -1):
        if not out[i * p + i] > 0:
            return False
        pivot = sqrt(out[i * p + i])
        for j in range(p):
            out[i * p + j] = out[i * p + j] / pivot if j <= i else 0.0
        for k in range(i):
            factor = -out[i * p + k]
            loops.combine(out + k * p, &factor, out + i * p, 0, 1, k + 1, out + k * p)
    return True


cdef inline void swap_rows(double *a, Py_ssize_t p, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p):
        a[i * p + j], a[k * p + j] = a[k * p + j], a[i * p + j]


cdef void invert(const double *a, Py_ssize_t p, double *spare, double *out) noexcept nogil:
    """By Gauss and Jordan, with pivots. All NaN for a singular matrix."""
    cdef Py_ssize_t i, j, k, best
    cdef double factor
    memcpy(spare, a, p * p * sizeof(double))
    for i in range(p * p):
        out[i] = i % (p + 1) == 0
    for k in range(p):
        best = k
        for i in range(k + 1, p):
            best = i if fabs(spare[i * p + k]) > fabs(spare[best * p + k]) else best
        if not fabs(spare[best * p + k]) > 0:
            for i in range(p * p):
                out[i] = NAN
            return
        swap_rows(spare, p, k, best)
        swap_rows(out, p, k, best)
        factor = 1 / spare[k * p + k]
        for j in range(p):
            spare[k * p + j] *= factor
            out[k * p + j] *= factor
        for i in range(p):
            factor = -spare[i * p + k]
            if i != k and factor != 0:
                loops.combine(spare + i * p, &factor, spare + k * p, 0, 1, p, spare + i * p)
                loops.combine(out + i * p, &factor, out + k * p, 0, 1, p, out + i * p)


cdef void congruence(const double *a, const double *cov, Py_ssize_t p, double *spare,
                     double *out) noexcept nogil:
    """a cov a', exactly symmetric."""
    cdef Py_ssize_t i, j
    multiply(a, cov, p, spare)
    multiply_by_transpose(spare, a, p, out)
    for i in range(p):
        for j in range(i):
            out[i * p + j] = out[j * p + i] = (out[i * p + j] + out[j * p + i]) / 2


cdef array_of(const double *values, shape):
    """A copy."""
    array = np.empty(shape)
    cdef double[::1] out = array.reshape(-1)
    if out.shape[0]:
        memcpy(&out[0], values, out.shape[0] * sizeof(double))
    return array


def root_of(const double[:, ::1] cov):
    """The lower triangular matrix with root' root = cov, as the solver finds it."""
    root = np.empty_like(cov)
    cdef double[:, ::1] out = root
    if not lower_root(&cov[0, 0], cov.shape[0], &out[0, 0]):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return root


def inverse_or_nan(const double[:, ::1] matrix):
    inverse = np.empty((2, matrix.shape[0], matrix.shape[0]))
    cdef double[:, :, ::1] out = inverse
    invert(&matrix[0, 0], matrix.shape[0], &out[1, 0, 0], &out[0, 0, 0])
    return inverse[0]


def has_eigenvalues_above(const double[:, :] cov, double least):
    cdef Py_ssize_t p = cov.shape[0], i, j
    cdef Scratch scratch = Scratch()
    cdef double *shifted = scratch.doubles(p * p)
    cdef double *root = scratch.doubles(p * p)
    for i in range(p):
        for j in range(p):
            shifted[i * p + j] = cov[i, j] - least * (i == j)
    return lower_root(shifted, p, root) and isfinite(trace(root, p))


def standardiser(const double[:, :] cov):
    """The inverse of the lower triangular L with L L' = cov; None if there is no such matrix."""
    cdef Py_ssize_t p = cov.shape[0], i, j
    cdef Scratch scratch = Scratch()
    cdef double *out = scratch.zeros(p * p)
    cdef double *column = scratch.doubles(p)
    cdef double *own = scratch.doubles(p)
    cdef double rest
    for i in range(p):
        for j in range(i):
            column[j] = cov[i, j]
        for j in range(i):
            own[j] = -dot(out + j * p, column, j + 1)  # minus row i of L
        rest = cov[i, i] - dot(own, own, i)
        if not (rest > 0 and isfinite(rest)):
            return None
        if i:
            loops.combine(NULL, own, out, p, i, i, out + i * p)
        out[i * p + i], rest = 1, 1 / sqrt(rest)
        for j in range(i + 1):
            out[i * p + j] *= rest
    return array_of(out, (p, p))
