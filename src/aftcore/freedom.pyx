"""Satterthwaite's degrees of freedom under Bell and McCaffrey's correction.

A contrast's variance is a sum over units. Unit g has the weight o_g in it, and the vector b_g, and
df = (sum o - |b|^2)^2 / (sum o (o - 2 |b|^2) + |M|^2), where M is the sum of b b'. All of M would
cost n p^2 for each contrast. But the units whose o is under t add at most t I to it, so only their
trace is kept, with t chosen to bound the error.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.string cimport memset

from .dense cimport add_cross
from .runtime cimport check_signals, loops, threads_for
from .loops cimport AFT_BLOCK
from .scratch cimport Scratch, padded
from .small cimport dot, trace
from .views cimport Matrix, matrix_of, row

import numpy as np

cdef double DECIDES_ALONE = 1 - 1e-9  # an eigenvalue for which I - H has no inverse root
cdef double ERROR_BOUND = 0.004  # of the denominator, whose error is at most twice this
cdef double EXACT_WORK = 1e6  # products, up to which nothing is left out


cdef struct Leverages:
    # As in _estimation/leverage.py. The vectors are in order of unit.
    Matrix vectors
    const double *eigenvalues
    const Py_ssize_t *starts  # of each unit's vectors
    const double *copies
    Py_ssize_t n_units, p
    bint is_exact


cdef double df_of(Leverages units, const double *loading, double unlisted,
                  double *room) noexcept nogil:
    cdef Py_ssize_t p = units.p, g, i, k, count = 0
    cdef double *own = room
    cdef double *squares = room + units.n_units
    cdef Matrix block = Matrix(squares + p * p, p, padded(AFT_BLOCK))
    cdef double weights[AFT_BLOCK]
    cdef double mean = unlisted, variance = 0, total = 0, shared, rest
    for g in range(units.n_units):
        own[g] = shared = 0
        for i in range(units.starts[g], units.starts[g + 1]):
            own[g] += loading[i] * loading[i]
            shared += loading[i] * loading[i] * units.eigenvalues[i]
        mean += units.copies[g] * (own[g] - shared)
        variance += units.copies[g] * own[g] * (own[g] - 2 * shared)
        total += units.copies[g] * shared
    cdef double least = 0 if units.is_exact else max(ERROR_BOUND * variance / total, 0.0)
    memset(squares, 0, p * p * sizeof(double))
    for g in range(units.n_units):
        if own[g] > least:
            weights[count], i = units.copies[g] * (1 - least / own[g]), units.starts[g]
            for k in range(p):
                row(block, k)[count] = loading[i] * row(units.vectors, k)[i]
            for i in range(units.starts[g] + 1, units.starts[g + 1]):
                for k in range(p):
                    row(block, k)[count] += loading[i] * row(units.vectors, k)[i]
            count += 1
        if count == AFT_BLOCK or g == units.n_units - 1:
            add_cross(block, block, weights, 0, count, squares)
            count = 0
    rest = (total - trace(squares, p)) / p
    variance += 2 * dot(squares, squares, p * p)  # from the lower triangle
    for k in range(p):
        variance += (squares[k * p + k] + rest) ** 2 - 2 * squares[k * p + k] ** 2
    return mean * mean / variance


def satterthwaite(const double[:, ::1] loadings, const double[:, ::1] vectors,
                  const double[::1] eigenvalues, const Py_ssize_t[::1] starts,
                  const double[::1] copies, const double[::1] unlisted, int n_threads):
    """Return the degrees of freedom for each of the (q, m) rows of loadings on the (p, m) vectors.

    `unlisted` is each contrast's sum of o over any other units, which are too many to vary.
    """
    cdef Py_ssize_t q = loadings.shape[0], p = vectors.shape[0], n = copies.shape[0]
    cdef Py_ssize_t first, last, k
    cdef double total = 0
    for k in range(n):
        total += copies[k]
    cdef Leverages units = Leverages(matrix_of(vectors), &eigenvalues[0], &starts[0], &copies[0], n,
                                     p, 0.5 * total * p * p * p < EXACT_WORK)
    n_threads = min(threads_for(q * n * p / 4.0, n_threads), q)
    cdef Py_ssize_t wave = n_threads * (1 + (1 << 28) // (n * p * p))
    cdef Scratch scratch = Scratch()
    cdef Matrix rooms
    scratch.matrix(&rooms, n_threads, padded(n + p * p + p * padded(AFT_BLOCK)))
    df = np.empty(q)
    cdef double[::1] out = df
    for first in range(0, q, wave):
        last = min(first + wave, q)
        for k in prange(first, last, nogil=True, num_threads=n_threads, schedule="dynamic"):
            out[k] = df_of(units, &loadings[k, 0], unlisted[k], row(rooms, threadid()))
        check_signals()
    return df


def inflations(const double[:, ::1] vectors):
    """Each of the (p, m) vectors' eigenvalue, and (1 - that)^(-1/2)."""
    found = np.zeros((2, vectors.shape[1]))
    cdef double[:, ::1] out = found
    cdef Py_ssize_t k, i
    for k in range(vectors.shape[0]):
        loops.multiply(&vectors[k, 0], &vectors[k, 0], &out[0, 0], out.shape[1], &out[0, 0])
    for i in range(out.shape[1]):
        out[1, i] = 1 / sqrt(1 - out[0, i]) if out[0, i] < DECIDES_ALONE else 0.0
    return found


def inflate(double[:, ::1] sums, const double[:, :] vectors, const Py_ssize_t[::1] unit,
            const double[:, :] inflation):
    """Multiply each unit's column of `sums` by (I - H)^(-1/2). The last is from `inflations`."""
    cdef Py_ssize_t m = vectors.shape[1], k, i
    cdef Scratch scratch = Scratch()
    cdef double *along = scratch.zeros(m)
    with nogil:
        for k in range(vectors.shape[0]):
            for i in range(m):
                along[i] += vectors[k, i] * sums[k, unit[i]]
        for i in range(m):
            along[i] *= (inflation[1, i] - 1) / max(inflation[0, i], 1e-300)
        for k in range(vectors.shape[0]):
            for i in range(m):
                sums[k, unit[i]] += along[i] * vectors[k, i]
