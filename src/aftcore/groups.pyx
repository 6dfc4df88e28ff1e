"""Sums by cluster, and the search for identical rows."""

from cython.parallel cimport prange
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from .runtime cimport threads_for

import numpy as np


def cluster_sums(const double[:, ::1] terms, const Py_ssize_t[::1] rows,
                 const double[::1] weight, const Py_ssize_t[::1] cluster, Py_ssize_t n_clusters,
                 int n_threads):
    """Sum weight[i] * terms[:, rows[i]] by cluster[i]; `rows` is None for 0, 1, 2, ..."""
    cdef Py_ssize_t i, k
    cdef bint mapped = rows is not None
    sums = np.zeros((terms.shape[0], n_clusters))
    cdef double[:, ::1] out = sums
    n_threads = threads_for(terms.shape[0] * weight.shape[0], n_threads)
    for k in prange(terms.shape[0], nogil=True, num_threads=n_threads):
        for i in range(weight.shape[0]):
            out[k, cluster[i]] += weight[i] * terms[k, rows[i] if mapped else i]
    return sums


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
