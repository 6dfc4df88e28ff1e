# Influence terms of the unsmoothed scores, one covariate at a time.


cdef struct Hazards:
    Py_ssize_t *lead  # the first row of each row's run of ties
    double *step  # the run's psi dLambda, on its first row


cdef Hazards prepare_hazards(Ranked ranked, double *space) noexcept nogil:
    """Also turns at_risk into its inverse, and psi into event * psi."""
    cdef Hazards found = Hazards(<Py_ssize_t*> space, space + padded(ranked.n))
    cdef Py_ssize_t i, lead = 0
    for i in range(ranked.n):
        if ranked.items[i].key != ranked.items[lead].key:
            lead = i
        ranked.at_risk[i] = share(1.0, ranked.at_risk[i])
        ranked.psi[i] *= ranked.items[i].tag & 1
        found.lead[i], found.step[i] = lead, 0
        found.step[lead] += ranked.weight[i] * ranked.at_risk[i] * ranked.psi[i]
    return found


cdef void column_influence(Ranked ranked, Hazards hazards, const double *x, bint centred,
                           double *space, double *out) noexcept nogil:
    """With `centred`, x_i less its risk set's mean; otherwise the whole influence term."""
    cdef Py_ssize_t i, n = ranked.n
    cdef double *value = space
    cdef double *above = space + padded(n)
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


def influence(const double[::1] e, const double[:, ::1] x, const uint8_t[::1] event,
              const double[::1] weight, const Py_ssize_t[::1] bounds, weighting,
              const double[::1] psi, double tolerance, bint centred, int n_threads):
    """The (p, n) influence terms; with `centred`, x less its risk set's mean instead."""
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Py_ssize_t p = x.shape[0], largest = largest_stratum(bounds), s, k
    cdef int across = threads_for_strata(bounds, n_threads)
    cdef int within = 1 if across > 1 else min(threads_for(8.0 * largest * p, n_threads), p)
    cdef Py_ssize_t column = 2 * padded(largest), shared = ranked_space(largest) + column
    cdef Scratch scratch = Scratch(across * (shared + within * column))
    cdef double *space = scratch.data
    cdef double *own
    cdef Ranked ranked
    cdef Hazards hazards
    terms = np.empty((p, x.shape[1]))
    cdef double[:, ::1] out = terms
    if across > 1:
        for s in prange(bounds.shape[0] - 1, nogil=True, num_threads=across, schedule="guided"):
            own = space + threadid() * (shared + column)
            ranked = ranked_in(own + column, bounds[s + 1] - bounds[s])
            sweep(ranked, &e[0], &event[0], &weight[0], bounds[s], scheme)
            hazards = prepare_hazards(ranked, own)
            for k in range(p):
                column_influence(ranked, hazards, &x[k, 0], centred, own + shared, &out[k, 0])
        return terms
    for s in range(bounds.shape[0] - 1):
        with nogil:
            ranked = ranked_in(space + column, bounds[s + 1] - bounds[s])
            sweep(ranked, &e[0], &event[0], &weight[0], bounds[s], scheme)
            hazards = prepare_hazards(ranked, space)
        PyErr_CheckSignals()
        for k in prange(p, nogil=True, num_threads=within):
            column_influence(ranked, hazards, &x[k, 0], centred,
                             space + shared + threadid() * column, &out[k, 0])
    return terms
