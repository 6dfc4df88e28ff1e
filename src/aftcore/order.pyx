"""A few order statistics, and the order of rows within groups, without sorting everything."""

from libc.stdint cimport uint32_t
from libc.string cimport memset

from .scratch cimport Mark
from .sort cimport Item, Sorter, sort_items, take_sorter

import numpy as np

cdef enum:
    BUCKETS = 2048  # their counts fit the first-level cache
    WORTH_SIFTING = 1000  # values; fewer are sorted


cdef int by_sorting(Scratch scratch, const double *values, Py_ssize_t n, const Py_ssize_t *ranks,
                    Py_ssize_t n_ranks, double *out) except -1 nogil:
    cdef Sorter sorter
    cdef Py_ssize_t i
    take_sorter(scratch, n, &sorter)
    for i in range(n):
        sorter.items[i] = Item(values[i], 0)
    sort_items(sorter, n)
    for i in range(n_ranks):
        out[i] = sorter.items[ranks[i]].key
    return 0


cdef inline Py_ssize_t bucket_of(double value, double low, double scale) noexcept nogil:
    cdef double position = (value - low) * scale
    return <Py_ssize_t> (position if position < BUCKETS - 1 else BUCKETS - 1)


cdef int by_sifting(Scratch scratch, const double *values, Py_ssize_t n, const Py_ssize_t *ranks,
                    Py_ssize_t n_ranks, double *out) except -1 nogil:
    """Keep only the buckets that hold a wanted rank, and search those."""
    cdef uint32_t counts[BUCKETS]
    cdef unsigned char is_kept[BUCKETS]
    cdef Py_ssize_t i, k, n_kept = 0, below = 0
    cdef double low = values[0], high = values[0]
    for i in range(n):
        low, high = min(values[i], low), max(values[i], high)
    cdef double scale = (BUCKETS - 1) / (high - low)
    memset(counts, 0, sizeof(counts))
    for i in range(n):
        counts[bucket_of(values[i], low, scale)] += 1
    cdef Py_ssize_t *kept_ranks = scratch.indices(n_ranks)
    for i in range(BUCKETS):
        is_kept[i] = False
        for k in range(n_ranks):
            if below <= ranks[k] < below + counts[i]:
                is_kept[i], kept_ranks[k] = True, n_kept + ranks[k] - below
        below, n_kept = below + counts[i], n_kept + is_kept[i] * counts[i]
    if n_kept == n:
        return by_sorting(scratch, values, n, ranks, n_ranks, out)
    cdef double *kept = scratch.doubles(n_kept + 1)
    k = 0
    for i in range(n):
        kept[k] = values[i]
        k += is_kept[bucket_of(values[i], low, scale)]
    return fill_order_statistics(scratch, kept, n_kept, kept_ranks, n_ranks, out)


cdef int fill_order_statistics(Scratch scratch, const double *values, Py_ssize_t n,
                               const Py_ssize_t *ranks, Py_ssize_t n_ranks,
                               double *out) except -1 nogil:
    cdef Mark mark = scratch.top
    if n < WORTH_SIFTING:
        by_sorting(scratch, values, n, ranks, n_ranks, out)
    else:
        by_sifting(scratch, values, n, ranks, n_ranks, out)
    scratch.top = mark
    return 0


def order_statistics(const double[::1] values, const Py_ssize_t[::1] ranks):
    """The values of the given ranks, counting from 0."""
    found = np.empty(ranks.shape[0])
    cdef double[::1] out = found
    cdef Scratch scratch = Scratch()
    with nogil:
        fill_order_statistics(scratch, &values[0], values.shape[0], &ranks[0], ranks.shape[0],
                              &out[0])
    return found


def order_in_time(const Py_ssize_t[::1] subject, const double[::1] start):
    """Return the rows' stable order by subject and start, or None if they stand in it already.

    Subjects are numbered from zero.
    """
    cdef Py_ssize_t n = subject.shape[0], i = 1, k, first, size
    with nogil:
        while i < n and (subject[i] > subject[i - 1]
                         or (subject[i] == subject[i - 1] and start[i] >= start[i - 1])):
            i += 1
    if i >= n:
        return None
    sizes = np.bincount(subject)
    order = np.empty(n, np.intp)
    cdef Py_ssize_t[::1] out = order, counts = sizes, ends = np.cumsum(sizes) - sizes
    cdef Scratch scratch = Scratch()
    cdef Sorter sorter
    take_sorter(scratch, sizes.max(), &sorter)
    with nogil:
        for i in range(n):
            out[ends[subject[i]]] = i
            ends[subject[i]] += 1
        for k in range(ends.shape[0]):
            first, size = ends[k] - counts[k], counts[k]
            for i in range(size):
                sorter.items[i] = Item(start[out[first + i]], out[first + i])
            sort_items(sorter, size)
            for i in range(size):
                out[first + i] = sorter.items[i].tag
    return order
