"""Which intervals overlap. In order of left ends, an interval's later partners are adjacent."""

from cython.parallel cimport prange, threadid

from .runtime cimport threads_for_strata
from .scratch cimport Mark, Scratch
from .sort cimport Item, Sorter, sort_items, take_sorter
from .views cimport Strata, largest_stratum, strata_of, stratum_size

import numpy as np


cdef struct Overlaps:
    Py_ssize_t *order  # by left end
    Py_ssize_t *stop  # the i-th in that order meets i < j < stop[i]


cdef void overlap_stratum(const double *e, const double *radius, Py_ssize_t first, Py_ssize_t n,
                          Sorter sorter, Overlaps out) noexcept nogil:
    cdef Item *items = sorter.items
    cdef Py_ssize_t i, low, step
    cdef double right
    for i in range(n):
        items[i] = Item(e[first + i] - radius[first + i], first + i)
    sort_items(sorter, n)
    for i in range(n):
        out.order[first + i] = items[i].tag
        right = e[items[i].tag] + radius[items[i].tag]
        low, step = i, 8
        while low + step < n and items[low + step].key <= right:
            low += step
            step *= 2
        while step > 1:
            step //= 2
            low += step * (items[min(low + step, n - 1)].key <= right)
        out.stop[first + i] = first + min(low + 1, n)


cdef int fill_overlaps(Scratch scratch, const double *e, const double *radius, Strata strata,
                       int n_threads, Overlaps out) except -1 nogil:
    cdef Mark mark = scratch.top
    cdef Py_ssize_t s, largest = largest_stratum(strata)
    n_threads = threads_for_strata(strata, n_threads)
    cdef Sorter *sorters = <Sorter*> scratch.take(n_threads, sizeof(Sorter))
    for s in range(n_threads):
        take_sorter(scratch, largest, sorters + s)
    for s in prange(strata.count, num_threads=n_threads, schedule="guided"):
        overlap_stratum(e, radius, strata.bounds[s], stratum_size(strata, s), sorters[threadid()],
                        out)
    scratch.top = mark
    return 0


def overlaps(const double[::1] e, const double[::1] radius, const Py_ssize_t[::1] bounds,
             int n_threads):
    """Order the intervals e +- radius by left end; the i-th then meets i < j < stop[i]."""
    order, stop = np.empty(e.shape[0], np.intp), np.empty(e.shape[0], np.intp)
    cdef Py_ssize_t[::1] order_out = order, stop_out = stop
    cdef Scratch scratch = Scratch()
    with nogil:
        fill_overlaps(scratch, &e[0], &radius[0], strata_of(bounds), n_threads,
                      Overlaps(&order_out[0], &stop_out[0]))
    return order, stop
