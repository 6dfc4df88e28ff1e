"""Influence terms of the unsmoothed scores, one covariate at a time."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint8_t

from .runtime cimport check_signals, threads_for, threads_for_strata
from .scratch cimport Mark, padded
from .sweep cimport Ranked, rank_rows, scheme_of, share, sweep_down, sweep_up, take_ranked
from .views cimport largest_stratum, matrix_of, row, rows_of, some_rows

import numpy as np

cdef enum:
    LONG_SORT = 100000  # rows, after which to look for Ctrl-C


cdef struct Hazards:
    Ranked ranked  # with at_risk turned into its inverse, and psi into event * psi
    Py_ssize_t *lead  # the first row of each row's run of ties
    double *step  # the run's psi dLambda, on its first row


cdef Hazards hazards_of(Hazards found, Ranked ranked, Scheme scheme, double *term) noexcept nogil:
    cdef Py_ssize_t i, lead = 0
    sweep_down(ranked, scheme)
    sweep_up(ranked, scheme)
    for i in range(ranked.n):
        if ranked.items[i].key != ranked.items[lead].key:
            lead = i
        ranked.at_risk[i] = share(1.0, ranked.at_risk[i])
        ranked.psi[i] *= ranked.items[i].tag & 1
        if term != NULL:
            term[ranked.items[i].tag >> 1] = ranked.term[i]
        found.lead[i], found.step[i] = lead, 0
        found.step[lead] += ranked.weight[i] * ranked.at_risk[i] * ranked.psi[i]
    found.ranked = ranked
    return found


cdef void column_influence(Hazards hazards, const double *x, bint centred, Matrix space,
                           double *out) noexcept nogil:
    cdef Ranked ranked = hazards.ranked
    cdef Py_ssize_t i, n = ranked.n
    cdef double *value = row(space, 0)
    cdef double *above = row(space, 1)
    cdef double total = 0, mean
    for i in range(n - 1, -1, -1):
        value[i] = x[ranked.items[i].tag >> 1]
        total += ranked.weight[i] * value[i]
        above[i] = total
    total = 0
    for i in range(n):
        mean = above[hazards.lead[i]] * ranked.at_risk[i]
        total += hazards.step[i] * mean
        out[ranked.items[i].tag >> 1] = (
            value[i] - mean if centred else ranked.term[i] * value[i] + total - ranked.psi[i] * mean
        )


cdef int fill_influence(Scratch scratch, const double *e, Matrix x, Rows rows, Scheme scheme,
                        bint centred, int n_threads, Matrix out, double *term) except -1 nogil:
    """Threads share out the strata if they can, and otherwise the columns. `term` may be NULL."""
    cdef Mark mark = scratch.top
    cdef Py_ssize_t p = x.n_rows, largest = largest_stratum(rows.strata), s, k, first, last
    cdef int across = threads_for_strata(rows.strata, n_threads)
    cdef int within = min(threads_for(8.0 * largest * p, n_threads), p)
    cdef Py_ssize_t wave = within if largest > LONG_SORT else p  # columns between looks for Ctrl-C
    cdef Hazards *spaces = <Hazards*> scratch.take(across, sizeof(Hazards))
    cdef Ranked ranked
    cdef Hazards hazards
    cdef Matrix columns
    for k in range(across):
        take_ranked(scratch, largest, &spaces[k].ranked)
        spaces[k].lead, spaces[k].step = scratch.indices(largest), scratch.doubles(largest)
    scratch.matrix(&columns, 2 * (across if across > 1 else within), padded(largest))
    if across > 1:
        for s in prange(rows.strata.count, num_threads=across, schedule="guided"):
            ranked = rank_rows(spaces[threadid()].ranked, e, rows, s, scheme.tolerance)
            hazards = hazards_of(spaces[threadid()], ranked, scheme, term)
            for k in range(p):
                column_influence(hazards, row(x, k), centred,
                                 some_rows(columns, 2 * threadid(), 2), row(out, k))
    for s in range(rows.strata.count if across == 1 else 0):
        ranked = rank_rows(spaces[0].ranked, e, rows, s, scheme.tolerance)
        if largest > LONG_SORT:
            check_signals()
        hazards = hazards_of(spaces[0], ranked, scheme, term)
        first = 0
        while first < p:
            if largest > LONG_SORT:
                check_signals()
            last = min(first + wave, p)
            for k in prange(first, last, num_threads=within):
                column_influence(hazards, row(x, k), centred,
                                 some_rows(columns, 2 * threadid(), 2), row(out, k))
            first = last
    scratch.top = mark
    return 0


def influence_terms(const double[::1] e, const double[:, ::1] x, const uint8_t[::1] event,
                    const double[::1] weight, const Py_ssize_t[::1] bounds, weighting,
                    const double[::1] psi, double tolerance, bint centred, int n_threads):
    """The (p, n) influence terms; with `centred`, x less its risk set's mean instead."""
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Scratch scratch = Scratch()
    terms = np.empty((x.shape[0], x.shape[1]))
    cdef double[:, ::1] out = terms
    with nogil:
        fill_influence(scratch, &e[0], matrix_of(x), rows_of(event, weight, bounds), scheme,
                       centred, n_threads, matrix_of(out), NULL)
    return terms
