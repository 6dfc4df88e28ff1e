"""Which pairs of rows are near enough to matter.

r_ij <= rho_i + rho_j, where rho_i^2 = |u_i|^2 + h_i^2. Each row gets the interval
e_i +- CUT * rho_i; if two intervals miss each other, |e_j - e_i| / r_ij > CUT and Phi is the
indicator to 4.1e-11. In order of left ends a row's partners are adjacent, and a row of high
leverage lengthens its own run alone.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from .loops cimport AFT_CUT
from .runtime cimport loops, threads_for_strata
from .scratch cimport Mark
from .sort cimport Item, sort_items, take_sorter
from .views cimport largest_stratum, row, strata_of, stratum_size

import numpy as np


cdef void fill_radii(Points points, Py_ssize_t first, Py_ssize_t n, double *out) noexcept nogil:
    cdef Py_ssize_t i, k
    memcpy(out, points.h2 + first, n * sizeof(double))
    for k in range(points.u.n_rows):
        loops.multiply(row(points.u, k) + first, row(points.u, k) + first, out, n, out)
    for i in range(n):
        out[i] = AFT_CUT * sqrt(out[i]) + points.tolerance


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


cdef void gather_rows(Matrix source, const Py_ssize_t *order, Py_ssize_t n, Matrix target,
                      bint is_end) noexcept nogil:
    """Copy the rows in `order`; at the end of the band, zero what a vector can reach past it."""
    cdef Py_ssize_t i, k
    cdef const double *values
    cdef double *out
    for k in range(source.n_rows):
        values, out = row(source, k), row(target, k)
        for i in range(n):
            out[i] = values[order[i]]
        if is_end:
            memset(out + n, 0, AFT_PAD * sizeof(double))
