"""The at-risk sweep: unsmoothed scores from one sort and two running sums.

Buckley-James is a weighted log-rank score too. With psi the Kaplan-Meier mean residual life,
the row term is minus the centred imputed residual, so the imputation needs no other pass.
"""

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint8_t

from .runtime cimport SORTING_WORK, check_signals, loops, threads_for
from .scratch cimport padded
from .sort cimport sort_items, take_sorter
from .views cimport (
    Matrix, largest_stratum, matrix_of, row, rows_of, strata_of, stratum_size, vector_of,
)

import numpy as np

cdef enum:
    ROWS_BETWEEN_CHECKS = 1 << 21  # for Ctrl-C: a small fraction of a second
    SHARED_BYTES = 1 << 30  # of scratch that threads beyond two may hold between them
    BYTES_OF_A_ROW = 56  # its residual, and its place in a Ranked


cdef int take_ranked(Scratch scratch, Py_ssize_t capacity, Ranked *out) except -1 nogil:
    take_sorter(scratch, capacity, &out.sorter)
    out.items = out.sorter.items
    out.weight, out.at_risk = scratch.doubles(capacity), scratch.doubles(capacity)
    # The sort has finished with its spare items before psi and term are written over them.
    cdef Matrix spare = Matrix(<double*> out.sorter.spare, 2, padded(capacity))
    out.psi, out.term = row(spare, 0), row(spare, 1)
    return 0


cdef Ranked *take_ranked_for_threads(Scratch scratch, Py_ssize_t capacity,
                                     int n_threads) except NULL nogil:
    cdef Ranked *spaces = <Ranked*> scratch.take(n_threads, sizeof(Ranked))
    cdef int thread
    for thread in range(n_threads):
        take_ranked(scratch, capacity, spaces + thread)
    return spaces


cdef Scheme scheme_of(weighting, const double[::1] psi, double tolerance) except *:
    kind, rho, gamma, damping = weighting
    if (kind == GIVEN) != (psi is not None):
        raise ValueError("psi goes with the weighting GIVEN, and with no other")
    return Scheme(kind, rho, gamma, damping, tolerance, vector_of(psi))


cdef Ranked rank_rows(Ranked ranked, const double *e, Rows rows, Py_ssize_t stratum,
                      double tolerance) noexcept nogil:
    """Sort, and give every member of a run of ties the same key."""
    cdef Py_ssize_t i, first = rows.strata.bounds[stratum]
    cdef double key, previous
    ranked.n = stratum_size(rows.strata, stratum)
    for i in range(ranked.n):
        ranked.items[i] = Item(e[first + i], 2 * (first + i) + rows.event[first + i])
    sort_items(ranked.sorter, ranked.n)
    previous = ranked.items[0].key
    for i in range(ranked.n):
        key = ranked.items[i].key
        if i > 0 and key - previous <= tolerance:
            ranked.items[i].key = ranked.items[i - 1].key
        previous = key
        ranked.weight[i] = rows.weight[ranked.items[i].tag >> 1]
    return ranked


cdef void sweep_down(Ranked ranked, Scheme scheme) noexcept nogil:
    """From the top: the weight at risk, and the mean residual life if it is wanted."""
    cdef Py_ssize_t i = ranked.n - 1, top, j
    cdef double at_risk = 0, above, failed, key, mean = 0, life = 0
    while i >= 0:
        key = ranked.items[i].key
        top, above, failed = i, at_risk, 0
        while i >= 0 and (ranked.items[i].key == key or i == top):  # a NaN equals nothing
            at_risk += ranked.weight[i]
            failed += ranked.weight[i] * (ranked.items[i].tag & 1)
            i -= 1
        if scheme.kind == MEAN_LIFE:
            if above == 0:  # the largest residual counts as an event
                mean = key
            life = mean - key
            mean -= share(failed, at_risk) * life
        for j in range(i + 1, top + 1):
            ranked.at_risk[j] = at_risk
            ranked.psi[j] = life


cdef void sweep_up(Ranked ranked, Scheme scheme) noexcept nogil:
    """From the bottom: psi, and the row term c = event psi - sum of psi dLambda so far."""
    cdef Py_ssize_t i = 0, bottom, j
    cdef double survival = 1, hazard = 0, key, psi = 0, failed, step, at_risk
    while i < ranked.n:
        key, at_risk = ranked.items[i].key, ranked.at_risk[i]
        if scheme.kind == GEHAN:
            psi = at_risk
        elif scheme.kind == MEAN_LIFE:
            psi = ranked.psi[i]
        elif scheme.kind == GIVEN:
            psi = scheme.given[ranked.items[i].tag >> 1]
        else:
            psi = power(survival, scheme.rho) * power(1 - survival, scheme.gamma)
        bottom, failed = i, 0
        while i < ranked.n and (ranked.items[i].key == key or i == bottom):
            failed += ranked.weight[i] * (ranked.items[i].tag & 1)
            i += 1
        if scheme.kind == GEHAN:
            hazard += failed
        else:
            step = share(failed, at_risk)
            hazard += psi * step
            if scheme.damping > 0:
                step = share(failed, at_risk + scheme.damping)
            survival *= max(1 - step, 0.0)  # round-off can put the last step above 1
        for j in range(bottom, i):
            ranked.psi[j] = psi
            ranked.term[j] = psi * (ranked.items[j].tag & 1) - hazard


cdef Ranked swept(Ranked space, const double *e, Rows rows, Py_ssize_t stratum,
                  Scheme scheme) noexcept nogil:
    cdef Ranked ranked = rank_rows(space, e, rows, stratum, scheme.tolerance)
    sweep_down(ranked, scheme)
    sweep_up(ranked, scheme)
    return ranked


cdef inline void scatter_weighted_terms(Ranked ranked, double *out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(ranked.n):
        out[ranked.items[i].tag >> 1] = ranked.weight[i] * ranked.term[i]


cdef void score_at(const double *negated_point, Matrix x, const double *y, Rows rows,
                   Scheme scheme, Ranked space, double *e, double *score_out) noexcept nogil:
    cdef Py_ssize_t s
    loops.combine(y, negated_point, x.data, x.stride, x.n_rows, rows.n, e)
    for s in range(rows.strata.count):
        scatter_weighted_terms(swept(space, e, rows, s, scheme), e)
    loops.add_dots(e, x.data, x.stride, x.n_rows, rows.n, score_out, 1)


def sweep_scores(points, const double[:, ::1] x, const double[::1] y, const uint8_t[::1] event,
                 const double[::1] weight, const Py_ssize_t[::1] bounds, weighting,
                 const double[::1] psi, double tolerance, int n_threads):
    """The score at each of the (m, p) points."""
    cdef const double[:, ::1] negated = np.negative(points, order="C")
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Rows rows = rows_of(event, weight, bounds)
    cdef Py_ssize_t n = rows.n, m = negated.shape[0], b, first, last
    cdef Py_ssize_t affordable = max(2, SHARED_BYTES // (BYTES_OF_A_ROW * n))
    n_threads = max(1, min(threads_for(n * m * SORTING_WORK, n_threads), m, affordable))
    cdef Py_ssize_t wave = n_threads * max(1, ROWS_BETWEEN_CHECKS // (n * (1 + x.shape[0] // 32)))
    cdef Scratch scratch = Scratch()
    cdef Ranked *spaces = take_ranked_for_threads(scratch, largest_stratum(rows.strata), n_threads)
    cdef Matrix e, covariates = matrix_of(x)
    scratch.matrix(&e, n_threads, padded(n))
    scores = np.zeros((m, x.shape[0]))
    cdef double[:, ::1] out = scores
    for first in range(0, m, wave):
        last = min(first + wave, m)
        for b in prange(first, last, nogil=True, num_threads=n_threads, schedule="dynamic"):
            score_at(&negated[b, 0], covariates, &y[0], rows, scheme, spaces[threadid()],
                     row(e, threadid()), &out[b, 0])
        check_signals()
    return scores


cdef void reweighted_term(Ranked own, Ranked ranked, Scheme scheme, const double *weight,
                          double *out) noexcept nogil:
    cdef Py_ssize_t i
    own.n, own.items = ranked.n, ranked.items
    for i in range(own.n):
        own.weight[i] = weight[own.items[i].tag >> 1]
    sweep_down(own, scheme)
    sweep_up(own, scheme)
    scatter_weighted_terms(own, out)


def reweighted_terms(const double[::1] e, const uint8_t[::1] event, const double[:, ::1] weights,
                     const Py_ssize_t[::1] bounds, weighting, double tolerance, int n_threads):
    """weight * c under each of the (m, n) sets of weights, which may hold zeros. One sort."""
    cdef Scheme scheme = scheme_of(weighting, None, tolerance)
    cdef Rows rows = Rows(e.shape[0], &event[0], &weights[0, 0], strata_of(bounds))
    cdef Py_ssize_t m = weights.shape[0], s, b
    n_threads = max(1, min(threads_for(4.0 * rows.n * m, n_threads), m))
    cdef Scratch scratch = Scratch()
    cdef Ranked *spaces = take_ranked_for_threads(scratch, largest_stratum(rows.strata), n_threads)
    cdef Ranked ranked
    terms = np.empty((m, rows.n))
    cdef double[:, ::1] out = terms
    with nogil:
        for s in range(rows.strata.count):
            ranked = rank_rows(spaces[0], &e[0], rows, s, tolerance)
            for b in prange(m, num_threads=n_threads, schedule="static"):
                reweighted_term(spaces[threadid()], ranked, scheme, &weights[b, 0], &out[b, 0])
    return terms


def sweep_rows(const double[::1] e, const uint8_t[::1] event, const double[::1] weight,
               const Py_ssize_t[::1] bounds, weighting, const double[::1] psi, double tolerance):
    """Each row's weight at risk, psi and term c, as (3, n)."""
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Rows rows = rows_of(event, weight, bounds)
    cdef Scratch scratch = Scratch()
    cdef Ranked space, ranked
    cdef Py_ssize_t s, i, position
    take_ranked(scratch, largest_stratum(rows.strata), &space)
    table = np.empty((3, rows.n))
    cdef double[:, ::1] out = table
    with nogil:
        for s in range(rows.strata.count):
            ranked = swept(space, &e[0], rows, s, scheme)
            for i in range(ranked.n):
                position = ranked.items[i].tag >> 1
                out[0, position] = ranked.at_risk[i]
                out[1, position] = ranked.psi[i]
                out[2, position] = ranked.term[i]
    return table
