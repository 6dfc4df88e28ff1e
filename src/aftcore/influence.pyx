"""Influence terms of the unsmoothed scores."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint8_t

from .runtime cimport check_signals, threads_for, threads_for_strata
from .scratch cimport Mark, padded
from .sweep cimport Ranked, rank_rows, scheme_of, share, sweep_down, sweep_up, take_ranked
from .views cimport largest_stratum, matrix_of, row, rows_of

import numpy as np

cdef enum:
    LONG_SORT = 100000  # rows, after which to look for Ctrl-C
    LANES = 4
    DOWN = 1
    UP = 2


cdef struct Lanes:
    double of[LANES]

cdef struct Hazards:
    Ranked ranked  # with at_risk turned into its inverse, and psi into event * psi
    Py_ssize_t *lead  # the first row of each row's run of ties
    double *step  # the run's psi dLambda, on its first row


cdef Hazards hazards_of(Hazards found, Ranked ranked, Scheme scheme, Terms kind,
                        double *factor) noexcept nogil:
    cdef Py_ssize_t i, lead = 0
    sweep_down(ranked, scheme)
    sweep_up(ranked, scheme)
    for i in range(ranked.n):
        if ranked.items[i].key != ranked.items[lead].key:
            lead = i
        ranked.at_risk[i] = share(1.0, ranked.at_risk[i])
        ranked.psi[i] *= ranked.items[i].tag & 1
        if factor != NULL:
            factor[ranked.items[i].tag >> 1] = (
                ranked.psi[i] - ranked.term[i] if kind == EXPOSURE else ranked.term[i])
        found.lead[i], found.step[i] = lead, 0
        found.step[lead] += ranked.weight[i] * ranked.at_risk[i] * ranked.psi[i]
    found.ranked = ranked
    return found


cdef void some_columns(Hazards hazards, Matrix x, Py_ssize_t first, Terms kind, int sweeps,
                       Lanes *space, Matrix out) noexcept nogil:
    """LANES columns side by side, since each running sum must wait for its last addition."""
    cdef Ranked ranked = hazards.ranked
    cdef Py_ssize_t i, k, own, n = ranked.n
    cdef const double *source[LANES]
    cdef double *target[LANES]
    cdef Lanes *value = space
    cdef Lanes *above = space + n
    cdef Lanes total, mean, found
    cdef double weight, inverse, step, of_x, of_total, of_mean
    for k in range(LANES):  # the last column fills any spare lanes
        source[k] = row(x, min(first + k, x.n_rows - 1))
        target[k], total.of[k] = row(out, min(first + k, x.n_rows - 1)), 0
    for i in range(n - 1 if sweeps & DOWN else -1, -1, -1):
        own, weight = ranked.items[i].tag >> 1, ranked.weight[i]
        for k in range(LANES):
            found.of[k] = source[k][own]
            total.of[k] += weight * found.of[k]
        value[i], above[i] = found, total
    for k in range(LANES):
        total.of[k] = 0
    for i in range(n if sweeps & UP else 0):
        own, inverse, step = ranked.items[i].tag >> 1, ranked.at_risk[i], hazards.step[i]
        of_x, of_total, of_mean = ranked.term[i], 1, -ranked.psi[i]
        if kind == CENTRED:
            of_x, of_total, of_mean = 1, 0, -1
        elif kind == EXPOSURE:
            of_x, of_total, of_mean = ranked.psi[i] - ranked.term[i], -1, 0
        mean, found = above[hazards.lead[i]], value[i]
        for k in range(LANES):
            mean.of[k] *= inverse
            total.of[k] += step * mean.of[k]
            found.of[k] = of_x * found.of[k] + of_total * total.of[k] + of_mean * mean.of[k]
        for k in range(LANES):
            target[k][own] = found.of[k]


cdef int fill_influence(Scratch scratch, const double *e, Matrix x, Rows rows, Scheme scheme,
                        Terms kind, int n_threads, Matrix out, double *factor) except -1 nogil:
    """Threads share out the strata if they can, and otherwise the columns.

    `factor`, unless it is NULL, gets what multiplies each row's own x.
    """
    cdef Mark mark = scratch.top
    cdef Py_ssize_t p = x.n_rows, largest = largest_stratum(rows.strata), s, k, i, first
    cdef int across = threads_for_strata(rows.strata, n_threads)
    cdef int within = min(threads_for(2.0 * largest * p, n_threads), (p + LANES - 1) // LANES)
    cdef Py_ssize_t wave = max(within, 1) * LANES  # columns, between looks for Ctrl-C
    cdef Hazards *spaces = <Hazards*> scratch.take(across, sizeof(Hazards))
    cdef Ranked ranked
    cdef Hazards hazards
    cdef Matrix columns
    for k in range(across):
        take_ranked(scratch, largest, &spaces[k].ranked)
        spaces[k].lead, spaces[k].step = scratch.indices(largest), scratch.doubles(largest)
    scratch.matrix(&columns, across if across > 1 else within, padded(2 * LANES * largest))
    if across > 1:
        for s in prange(rows.strata.count, num_threads=across, schedule="guided"):
            ranked = rank_rows(spaces[threadid()].ranked, e, rows, s, scheme.tolerance)
            hazards = hazards_of(spaces[threadid()], ranked, scheme, kind, factor)
            for k in range((p + LANES - 1) // LANES):
                some_columns(hazards, x, k * LANES, kind, DOWN | UP,
                             <Lanes*> row(columns, threadid()), out)
    for s in range(rows.strata.count if across == 1 else 0):
        ranked = rank_rows(spaces[0].ranked, e, rows, s, scheme.tolerance)
        if largest > LONG_SORT:
            check_signals()
        hazards = hazards_of(spaces[0], ranked, scheme, kind, factor)
        if largest > LONG_SORT:
            for k in range(2 * ((p + wave - 1) // wave)):
                check_signals()
                first = k // 2 * wave
                for i in prange((min(wave, p - first) + LANES - 1) // LANES, num_threads=within):
                    some_columns(hazards, x, first + i * LANES, kind, UP if k % 2 else DOWN,
                                 <Lanes*> row(columns, i), out)
        elif within > 1:
            for k in prange(0, p, LANES, num_threads=within):
                some_columns(hazards, x, k, kind, DOWN | UP, <Lanes*> row(columns, threadid()), out)
        else:
            for k in range((p + LANES - 1) // LANES):
                some_columns(hazards, x, k * LANES, kind, DOWN | UP, <Lanes*> columns.data, out)
    scratch.top = mark
    return 0


def influence_terms(const double[::1] e, const double[:, ::1] x, const uint8_t[::1] event,
                    const double[::1] weight, const Py_ssize_t[::1] bounds, weighting,
                    const double[::1] psi, double tolerance, Terms kind, int n_threads):
    """The (p, n) terms; for EXPOSURE they are followed by a row with the sums of psi dLambda."""
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Scratch scratch = Scratch()
    cdef Py_ssize_t p = x.shape[0]
    terms = np.empty((p + (kind == EXPOSURE), x.shape[1]))
    cdef double[:, ::1] out = terms
    with nogil:
        fill_influence(scratch, &e[0], matrix_of(x), rows_of(event, weight, bounds), scheme, kind,
                       n_threads, matrix_of(out), row(matrix_of(out),
                                                      p) if kind == EXPOSURE else NULL)
    return terms
