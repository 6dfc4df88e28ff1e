# Influence terms of the unsmoothed scores, one covariate at a time.


cdef void column_influence(Ranked ranked, const double *step, const double *x, bint centred,
                           double *space, double *out) noexcept nogil:
    """With `centred`, x_i less its risk set's mean; otherwise the whole influence term."""
    cdef Py_ssize_t i, j, edge, n = ranked.n
    cdef double *value = space
    cdef double *mean = space + padded(n)
    cdef double total = 0, key, current
    for i in range(n):
        value[i] = x[ranked.items[i].tag >> 1]
    i = n - 1
    while i >= 0:
        key, edge = ranked.items[i].key, i
        while i >= 0 and ranked.items[i].key == key:
            total += ranked.weight[i] * value[i]
            i -= 1
        current = share(total, ranked.at_risk[edge])
        for j in range(i + 1, edge + 1):
            mean[j] = current
    if centred:
        for i in range(n):
            out[ranked.items[i].tag >> 1] = value[i] - mean[i]
        return
    total = 0
    for i in range(n):
        total += step[i] * mean[i]
        out[ranked.items[i].tag >> 1] = (
            ranked.term[i] * value[i] + total - ranked.psi[i] * (ranked.items[i].tag & 1) * mean[i]
        )


cdef void hazard_steps(Ranked ranked, double *step_out) noexcept nogil:
    """psi dLambda for each run of ties, put on the run's first row."""
    cdef Py_ssize_t i, first = 0
    for i in range(ranked.n):
        step_out[i] = 0
        if ranked.items[i].key != ranked.items[first].key:
            first = i
        step_out[first] += (
            share(ranked.weight[i], ranked.at_risk[i]) * ranked.psi[i] * (ranked.items[i].tag & 1)
        )


def influence(const double[::1] e, const double[:, ::1] x, const uint8_t[::1] event,
              const double[::1] weight, const Py_ssize_t[::1] bounds, weighting,
              const double[::1] psi, double tolerance, bint centred, int n_threads):
    """The (p, n) influence terms; with `centred`, x less its risk set's mean instead."""
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Py_ssize_t p = x.shape[0], largest = largest_stratum(bounds), s, k
    cdef int across = threads_for_strata(bounds, n_threads)
    cdef int within = 1 if across > 1 else min(threads_for(8.0 * largest * p, n_threads), p)
    cdef Py_ssize_t column = 2 * padded(largest), shared = ranked_space(largest) + padded(largest)
    cdef Scratch scratch = Scratch(across * (shared + within * column))
    cdef double *space = scratch.data
    cdef double *own
    cdef Ranked ranked
    terms = np.empty((p, x.shape[1]))
    cdef double[:, ::1] out = terms
    if across > 1:
        for s in prange(bounds.shape[0] - 1, nogil=True, num_threads=across, schedule="guided"):
            own = space + threadid() * (shared + column)
            ranked = ranked_in(own + padded(largest), bounds[s + 1] - bounds[s])
            sweep(ranked, &e[0], &event[0], &weight[0], bounds[s], scheme)
            hazard_steps(ranked, own)
            for k in range(p):
                column_influence(ranked, own, &x[k, 0], centred, own + shared, &out[k, 0])
        return terms
    for s in range(bounds.shape[0] - 1):
        with nogil:
            ranked = ranked_in(space + padded(largest), bounds[s + 1] - bounds[s])
            sweep(ranked, &e[0], &event[0], &weight[0], bounds[s], scheme)
            hazard_steps(ranked, space)
        PyErr_CheckSignals()
        for k in prange(p, nogil=True, num_threads=within):
            column_influence(ranked, space, &x[k, 0], centred,
                             space + shared + threadid() * column, &out[k, 0])
    return terms
