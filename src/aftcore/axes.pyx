"""Orthogonal vectors in place of a group's own, with the same sum of outer squares."""

from libc.math cimport fabs, sqrt
from libc.string cimport memset

from .runtime cimport check_signals, loops
from .scratch cimport Scratch
from .small cimport dot

import numpy as np

cdef enum:
    MOST_SWEEPS = 30
    WORK_BETWEEN_CHECKS = 1 << 24
cdef double ORTHOGONAL = 1e-10  # a cosine
cdef double NEGLIGIBLE = 1e-14  # of the group's sum of squares


cdef inline void rotate(double *a, double *b, double cosine, double sine,
                        Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        a[k], b[k] = cosine * a[k] - sine * b[k], sine * a[k] + cosine * b[k]


cdef Py_ssize_t fill_factor(double *squares, Py_ssize_t p, double *out) noexcept nogil:
    """Cholesky's vectors with pivots, which are nearly orthogonal already. Returns how many."""
    cdef Py_ssize_t count, k, best
    cdef double total = 0, factor
    for k in range(p):
        total += squares[k * p + k]
    for count in range(p):
        best = 0
        for k in range(p):
            best = k if squares[k * p + k] > squares[best * p + best] else best
        if not squares[best * p + best] > NEGLIGIBLE * total:
            return count
        factor = 1 / sqrt(squares[best * p + best])
        loops.combine(NULL, &factor, squares + best * p, 0, 1, p, out + count * p)
        for k in range(p):
            factor = -out[count * p + k]
            loops.combine(squares + k * p, &factor, out + count * p, 0, 1, p, squares + k * p)
    return p


cdef void orthogonalise(double *vectors, Py_ssize_t m, Py_ssize_t p, double *sizes) noexcept nogil:
    """By Jacobi's rotations, which keep the sum of outer squares."""
    cdef Py_ssize_t i, j
    cdef double product, tangent, ratio, cosine, total = 0
    cdef bint has_turned = True
    for _ in range(MOST_SWEEPS):
        if not has_turned:
            return
        has_turned, total = False, 0
        for i in range(m):
            sizes[i] = dot(vectors + i * p, vectors + i * p, p)
            total += sizes[i]
        for i in range(m):
            for j in range(i):
                product = dot(vectors + i * p, vectors + j * p, p)
                if product * product <= ORTHOGONAL ** 2 * sizes[i] * sizes[j]:
                    continue
                if fabs(product) <= NEGLIGIBLE * total:
                    continue
                ratio = (sizes[i] - sizes[j]) / (2 * product)
                tangent = (1 if ratio >= 0 else -1) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                cosine = 1 / sqrt(1 + tangent * tangent)
                rotate(vectors + j * p, vectors + i * p, cosine, cosine * tangent, p)
                sizes[j] -= tangent * product
                sizes[i] += tangent * product
                has_turned = True


def principal_axes(const double[:, ::1] vectors, const Py_ssize_t[::1] group):
    """From (p, m) vectors. The axes are returned in order of group, with the group of each."""
    cdef Py_ssize_t p = vectors.shape[0], m = vectors.shape[1], n = 0, work = 0
    cdef Py_ssize_t first = 0, last, count, i, j, k
    cdef const Py_ssize_t[::1] order = np.argsort(group, kind="stable")
    cdef Py_ssize_t room = np.minimum(np.bincount(group), p).sum()
    axes, owners = np.zeros((p, room)), np.empty(room, np.intp)
    cdef double[:, ::1] out = axes
    cdef Py_ssize_t[::1] owner = owners
    cdef Scratch scratch = Scratch()
    cdef double *own = scratch.doubles(p * p)
    cdef double *squares = scratch.doubles(p * p)
    cdef double *sizes = scratch.doubles(p)
    with nogil:
        while first < m:
            last = first + 1
            while last < m and group[order[last]] == group[order[first]]:
                last += 1
            count = last - first
            memset(squares, 0, p * p * sizeof(double) * (count > p))
            for i in range(count):
                for k in range(p):
                    own[k + i * p * (count <= p)] = vectors[k, order[first + i]]
                for j in range(p if count > p else 0):
                    loops.combine(squares + j * p, own + j, own, 0, 1, p, squares + j * p)
            if count > p:
                count = fill_factor(squares, p, own)
            orthogonalise(own, count, p, sizes)
            for i in range(min(last - first, p)):
                owner[n] = group[order[first]]
                for k in range(p if i < count else 0):
                    out[k, n] = own[i * p + k]
                n += 1
            first, work = last, work + (last - first) * p * p
            if work > WORK_BETWEEN_CHECKS:
                work = 0
                check_signals()
    return axes, owners
