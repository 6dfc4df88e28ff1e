"""Harrell's concordance with a Fenwick tree."""

from libc.stdint cimport uint8_t

import numpy as np


cdef inline double weight_below(const double[::1] tree, Py_ssize_t rank) noexcept nogil:
    cdef double total = 0
    while rank > 0:
        total += tree[rank]
        rank &= rank - 1
    return total


def concordant_pairs(const double[::1] time, const uint8_t[::1] event,
                     const Py_ssize_t[::1] rank, const double[::1] weight):
    """The weight of concordant pairs (ties count half), and of comparable pairs.

    Rows come in falling order of time, censored first among equal times. `rank` numbers the
    distinct predicted times from 0.
    """
    cdef Py_ssize_t n = time.shape[0], i = 0, j, last, node
    cdef double[::1] tree = np.zeros(n + 1)
    cdef double later = 0, concordant = 0, comparable = 0
    with nogil:
        while i < n:
            last = i
            while last < n and time[last] == time[i] and event[last] == event[i]:
                last += 1
            for j in range(i, last if event[i] else i):
                comparable += weight[j] * later
                concordant += weight[j] * (
                    later - (weight_below(tree, rank[j]) + weight_below(tree, rank[j] + 1)) / 2
                )
            for j in range(i, last):
                later += weight[j]
                node = rank[j] + 1
                while node <= n:
                    tree[node] += weight[j]
                    node += node & -node
            i = last
    return concordant, comparable
