"""Sums by cluster, and the search for identical rows."""

from cython.parallel cimport prange
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from .dense cimport fill_cross
from .runtime cimport threads_for
from .scratch cimport padded
from .views cimport indices_of, matrix_of, row, vector_of

import numpy as np


cdef Units units_of(units) except *:
    """None will do for a score whose covariance is not needed."""
    if units is None:
        return Units(0, 0, NULL, NULL, NULL, NULL)
    cdef const double[::1] square_weight = units.square_weight if units.cluster is None else None
    return Units(len(units.weight), units.n_units, indices_of(units.rows),
                 indices_of(units.cluster), vector_of(units.weight), vector_of(square_weight))


cdef void add_cluster_sums(Units units, Matrix terms, int n_threads, Matrix out) noexcept nogil:
    cdef Py_ssize_t i, k
    for k in prange(terms.n_rows, num_threads=threads_for(terms.n_rows * units.n, n_threads)):
        for i in range(units.n if terms.data == NULL else 0):
            row(out, k)[units.cluster[i]] += units.weight[i]
        for i in range(units.n if terms.data != NULL else 0):
            row(out, k)[units.cluster[i]] += (
                units.weight[i] * row(terms, k)[i if units.rows == NULL else units.rows[i]]
            )


def add_by_cluster(const double[:, ::1] terms, const Py_ssize_t[::1] rows, const double[::1] weight,
                   const Py_ssize_t[::1] cluster, double[:, ::1] sums, int n_threads):
    """Add weight[i] * terms[:, rows[i]] to sums[:, cluster[i]]; `rows` is None for 0, 1, 2, ...

    With no terms, the weights alone are added.
    """
    cdef Matrix values = Matrix(NULL, 1, 0) if terms is None else matrix_of(terms)
    cdef Units units = Units(weight.shape[0], sums.shape[1], indices_of(rows), indices_of(cluster),
                             vector_of(weight), NULL)
    with nogil:
        add_cluster_sums(units, values, n_threads, matrix_of(sums))


def cluster_sums(terms, rows, weight, cluster, Py_ssize_t n_clusters, int n_threads):
    """Return the sums that `add_by_cluster` makes, from zero."""
    sums = np.zeros((len(terms), n_clusters))
    add_by_cluster(terms, rows, weight, cluster, sums, n_threads)
    return sums


cdef int fill_unit_covariance(Scratch scratch, Units units, Matrix terms, Py_ssize_t n,
                              int n_threads, double *out) except -1 nogil:
    """The covariance of a weighted sum of the rows' influence terms."""
    cdef Matrix sums
    if units.cluster == NULL:
        return fill_cross(scratch, terms, terms, units.square_weight, n, n_threads, out)
    scratch.matrix(&sums, terms.n_rows, padded(units.n_clusters))
    memset(sums.data, 0, sums.n_rows * sums.stride * sizeof(double))
    add_cluster_sums(units, terms, n_threads, sums)
    return fill_cross(scratch, sums, sums, NULL, units.n_clusters, n_threads, out)


def unit_covariance(units, const double[:, ::1] terms, int n_threads):
    cov = np.empty((terms.shape[0], terms.shape[0]))
    cdef double[:, ::1] out = cov
    cdef Units own = units_of(units)
    cdef Scratch scratch = Scratch()
    with nogil:
        fill_unit_covariance(scratch, own, matrix_of(terms), terms.shape[1], n_threads, &out[0, 0])
    return cov


cdef inline uint64_t mixed(uint64_t state, double value) noexcept nogil:
    cdef uint64_t bits
    value += 0.0  # so that -0.0 hashes as 0.0
    memcpy(&bits, &value, sizeof(bits))
    state = (state ^ bits ^ (bits >> 32)) * <uint64_t> 0x9E3779B97F4A7C15ULL
    return state ^ (state >> 29)


def distinct_rows(const double[:, ::1] x, const double[::1] y, const uint8_t[::1] event,
                  const Py_ssize_t[::1] bounds, Py_ssize_t limit):
    """The first row of each kind and every row's kind, or None past `limit` kinds."""
    cdef Py_ssize_t p = x.shape[0], n_kinds = 0, s, i, k, kind, capacity = 16
    while capacity < 2 * limit + 2:
        capacity *= 2
    firsts, kinds = np.empty(limit + 1, np.intp), np.empty(x.shape[1], np.intp)
    cdef Py_ssize_t[::1] first_of = firsts, kind_of = kinds
    cdef uint32_t[::1] slots = np.zeros(capacity, np.uint32)
    # A compact copy of each kind's values stays in cache; the rows themselves would not.
    cdef double[:, ::1] seen = np.empty((limit + 1, p + 2))
    cdef uint64_t slot
    with nogil:
        for s in range(bounds.shape[0] - 1):
            for i in range(bounds[s], bounds[s + 1]):
                for k in range(p):
                    seen[n_kinds, k] = x[k, i]
                seen[n_kinds, p] = y[i]
                seen[n_kinds, p + 1] = 2 * s + event[i]
                slot = 0
                for k in range(p + 2):
                    slot = mixed(slot, seen[n_kinds, k])
                while True:
                    slot &= capacity - 1
                    kind = <Py_ssize_t> slots[slot] - 1
                    if kind < 0 or same_values(&seen[kind, 0], &seen[n_kinds, 0], p + 2):
                        break
                    slot += 1
                if kind < 0:
                    if n_kinds == limit:
                        with gil:
                            return None
                    kind = n_kinds
                    first_of[kind] = i
                    n_kinds += 1
                    slots[slot] = <uint32_t> n_kinds
                kind_of[i] = kind
    return firsts[:n_kinds].copy(), kinds


cdef inline bint same_values(const double *a, const double *b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        if a[k] != b[k]:
            return False
    return True


def keep_repeats(const double[:, :] table, const Py_ssize_t[::1] order, uint8_t[::1] is_repeat):
    """Clear `is_repeat[i]` wherever row i + 1 of the (n, p) table differs from row i.

    The rows are taken in `order`, or as they stand if that is None.
    """
    cdef const Py_ssize_t *rows = indices_of(order)
    cdef Py_ssize_t i, k, earlier, later
    with nogil:
        for i in range(is_repeat.shape[0]):
            earlier = i if rows == NULL else rows[i]
            later = i + 1 if rows == NULL else rows[i + 1]
            for k in range(table.shape[1] if is_repeat[i] else 0):
                if table[earlier, k] != table[later, k]:
                    is_repeat[i] = False
                    break


def unlike_the_commonest(const double[:, ::1] x, const double[::1] counts):
    """For each column: the count of rows that differ from its commonest value, and if it has two.

    The count is exact if it is the smaller half, since a majority vote finds that value.
    """
    cdef Py_ssize_t k, i
    cdef double leader, lead, other
    unlike, is_indicator = np.zeros(x.shape[0]), np.ones(x.shape[0], bool)
    cdef double[::1] total = unlike
    cdef uint8_t[::1] has_two = is_indicator.view(np.uint8)
    for k in range(x.shape[0]):
        leader = lead = 0
        for i in range(x.shape[1]):
            lead += counts[i] if x[k, i] == leader else -counts[i]
            if lead < 0:
                leader, lead = x[k, i], -lead
        other = leader
        for i in range(x.shape[1]):
            if x[k, i] != leader:
                total[k] += counts[i]
                has_two[k] &= other == leader or other == x[k, i]
                other = x[k, i]
    return unlike, is_indicator
