# The at-risk sweep: unsmoothed scores from one sort and two running sums.
#
# Buckley-James is a weighted log-rank score too. With psi the Kaplan-Meier mean residual life,
# the row term is minus the centred imputed residual, so the imputation needs no other pass.

cpdef enum Weighting:
    GEHAN = 0
    SURVIVAL_POWERS = 1  # S^rho (1 - S)^gamma
    MEAN_LIFE = 2
    GIVEN = 3  # psi is an array

cdef struct Scheme:
    Weighting kind
    double rho, gamma, tolerance
    const double *given

cdef struct Ranked:
    # One stratum in rising order of residual. A tag is 2 * row + event.
    Py_ssize_t n
    Item *items
    double *weight
    double *at_risk
    double *psi
    double *term
    double *scratch


cdef inline Py_ssize_t ranked_space(Py_ssize_t n) noexcept nogil:
    return 4 * padded(n) + max(sort_space(n), 2 * padded(n))


cdef inline Ranked ranked_in(double *space, Py_ssize_t n) noexcept nogil:
    # The sort has finished with its scratch before psi and term are written over it.
    cdef Py_ssize_t step = padded(n)
    return Ranked(n, <Item*> space, space + 2 * step, space + 3 * step, space + 4 * step,
                  space + 5 * step, space + 4 * step)


cdef Scheme scheme_of(weighting, const double[::1] psi, double tolerance) except *:
    kind, rho, gamma = weighting
    if (kind == GIVEN) != (psi is not None):
        raise ValueError("psi goes with the weighting GIVEN, and with no other")
    cdef const double *given = NULL
    if psi is not None:
        given = &psi[0]
    return Scheme(kind, rho, gamma, tolerance, given)


cdef void rank_rows(Ranked ranked, const double *e, const uint8_t *event, const double *weight,
                    Py_ssize_t first, double tolerance) noexcept nogil:
    """Sort, and give every member of a run of ties the same key."""
    cdef Py_ssize_t i
    cdef double key, previous
    for i in range(ranked.n):
        ranked.items[i] = Item(e[first + i], 2 * (first + i) + event[first + i])
    sort_items(ranked.items, ranked.n, ranked.scratch)
    previous = ranked.items[0].key
    for i in range(ranked.n):
        key = ranked.items[i].key
        if i > 0 and key - previous <= tolerance:
            ranked.items[i].key = ranked.items[i - 1].key
        previous = key
        ranked.weight[i] = weight[ranked.items[i].tag >> 1]


cdef inline double share(double part, double whole) noexcept nogil:
    return part / whole if whole > 0 else 0.0


cdef inline double power(double base, double exponent) noexcept nogil:
    if exponent == 0:
        return 1.0
    if exponent == 1:
        return base
    return sqrt(base) if exponent == 0.5 else pow(base, exponent)


cdef void sweep_down(Ranked ranked, Scheme scheme) noexcept nogil:
    """From the top: the weight at risk, and the mean residual life if it is wanted."""
    cdef Py_ssize_t i = ranked.n - 1, top, j
    cdef double at_risk = 0, above, failed, key, mean = 0, life = 0
    while i >= 0:
        key = ranked.items[i].key
        top, above, failed = i, at_risk, 0
        while i >= 0 and ranked.items[i].key == key:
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
        while i < ranked.n and ranked.items[i].key == key:
            failed += ranked.weight[i] * (ranked.items[i].tag & 1)
            i += 1
        if scheme.kind == GEHAN:
            hazard += failed
        else:
            step = share(failed, at_risk)
            hazard += psi * step
            survival *= 1 - step
        for j in range(bottom, i):
            ranked.psi[j] = psi
            ranked.term[j] = psi * (ranked.items[j].tag & 1) - hazard


cdef inline void sweep(Ranked ranked, const double *e, const uint8_t *event,
                       const double *weight, Py_ssize_t first, Scheme scheme) noexcept nogil:
    rank_rows(ranked, e, event, weight, first, scheme.tolerance)
    sweep_down(ranked, scheme)
    sweep_up(ranked, scheme)


cdef void score_at(const double *negated_point, const double[:, ::1] x, const double *y,
                   const uint8_t *event, const double *weight, const Py_ssize_t[::1] bounds,
                   Scheme scheme, double *space, double *score_out) noexcept nogil:
    cdef Py_ssize_t p = x.shape[0], n = x.shape[1], s, i
    cdef double *e = space
    cdef Ranked ranked
    loops.combine(y, negated_point, &x[0, 0], n, p, n, e)
    for s in range(bounds.shape[0] - 1):
        ranked = ranked_in(space + padded(n), bounds[s + 1] - bounds[s])
        sweep(ranked, e, event, weight, bounds[s], scheme)
        for i in range(ranked.n):
            e[ranked.items[i].tag >> 1] = ranked.weight[i] * ranked.term[i]
    loops.add_dots(e, &x[0, 0], n, p, n, score_out, 1)


def sweep_scores(points, const double[:, ::1] x, const double[::1] y, const uint8_t[::1] event,
                 const double[::1] weight, const Py_ssize_t[::1] bounds, weighting,
                 const double[::1] psi, double tolerance, int n_threads):
    """The score at each of the (m, p) points."""
    cdef const double[:, ::1] negated = np.negative(points, order="C")
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Py_ssize_t n = x.shape[1], m = negated.shape[0], b, first, last
    cdef Py_ssize_t space = padded(n) + ranked_space(largest_stratum(bounds))
    # Threads beyond two may hold a gigabyte of scratch between them.
    n_threads = max(1, min(threads_for(16.0 * n * m, n_threads), m, max(2, 2 ** 27 // space)))
    cdef Py_ssize_t wave = n_threads * max(1, 2 ** 21 // (n * (1 + x.shape[0] // 32)))
    cdef Scratch scratch = Scratch(n_threads * space)
    cdef double *spaces = scratch.data
    scores = np.zeros((m, x.shape[0]))
    cdef double[:, ::1] out = scores
    for first in range(0, m, wave):
        last = min(first + wave, m)
        for b in prange(first, last, nogil=True, num_threads=n_threads, schedule="dynamic"):
            score_at(&negated[b, 0], x, &y[0], &event[0], &weight[0], bounds, scheme,
                     spaces + threadid() * space, &out[b, 0])
        PyErr_CheckSignals()
    return scores


cdef void reweighted_term(Ranked ranked, Scheme scheme, const double *weight,
                          double *out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(ranked.n):
        ranked.weight[i] = weight[ranked.items[i].tag >> 1]
    sweep_down(ranked, scheme)
    sweep_up(ranked, scheme)
    for i in range(ranked.n):
        out[ranked.items[i].tag >> 1] = ranked.weight[i] * ranked.term[i]


def reweighted_terms(const double[::1] e, const uint8_t[::1] event, const double[:, ::1] weights,
                     const Py_ssize_t[::1] bounds, weighting, double tolerance, int n_threads):
    """weight * c under each of the (m, n) sets of weights, which may hold zeros. One sort."""
    cdef Scheme scheme = scheme_of(weighting, None, tolerance)
    cdef Py_ssize_t m = weights.shape[0], space = ranked_space(largest_stratum(bounds)), s, b
    n_threads = max(1, min(threads_for(4.0 * e.shape[0] * m, n_threads), m))
    cdef Scratch scratch = Scratch(n_threads * space)
    cdef Ranked ranked, own
    terms = np.empty((m, e.shape[0]))
    cdef double[:, ::1] out = terms
    for s in range(bounds.shape[0] - 1):
        ranked = ranked_in(scratch.data, bounds[s + 1] - bounds[s])
        with nogil:
            rank_rows(ranked, &e[0], &event[0], &weights[0, 0], bounds[s], tolerance)
        for b in prange(m, nogil=True, num_threads=n_threads, schedule="static"):
            own = ranked_in(scratch.data + threadid() * space, ranked.n)
            own = Ranked(own.n, ranked.items, own.weight, own.at_risk, own.psi, own.term, NULL)
            reweighted_term(own, scheme, &weights[b, 0], &out[b, 0])
    return terms


def sweep_rows(const double[::1] e, const uint8_t[::1] event, const double[::1] weight,
               const Py_ssize_t[::1] bounds, weighting, const double[::1] psi, double tolerance):
    """Each row's weight at risk, psi and term c, as (3, n)."""
    cdef Scheme scheme = scheme_of(weighting, psi, tolerance)
    cdef Scratch scratch = Scratch(ranked_space(largest_stratum(bounds)))
    cdef Ranked ranked
    cdef Py_ssize_t s, i, row
    table = np.empty((3, e.shape[0]))
    cdef double[:, ::1] out = table
    with nogil:
        for s in range(bounds.shape[0] - 1):
            ranked = ranked_in(scratch.data, bounds[s + 1] - bounds[s])
            sweep(ranked, &e[0], &event[0], &weight[0], bounds[s], scheme)
            for i in range(ranked.n):
                row = ranked.items[i].tag >> 1
                out[0, row] = ranked.at_risk[i]
                out[1, row] = ranked.psi[i]
                out[2, row] = ranked.term[i]
    return table
