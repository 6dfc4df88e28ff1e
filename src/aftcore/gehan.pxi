# The steps of Gehan's smoothed sums round the pair loop, and the route for small strata.
#
# Sorted inputs are rows of one matrix: weight, event weight, x. So are the outputs: score term,
# degree (the sum of g = pair weight * phi / r), and pull (the sum of g x_j over later rows).

cdef enum:
    CHUNK_ROWS = 400


cdef void fill_event_weights(const double *weight, const uint8_t *event, const Py_ssize_t *order,
                             Py_ssize_t n, double *out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = weight[i] * event[order[i]]
    memset(out + n, 0, AFT_PAD * sizeof(double))


cdef double finish_gehan(const aft_band *band, const Py_ssize_t *bounds, Py_ssize_t n_strata,
                         const double *inputs, double *outputs, Py_ssize_t p) noexcept nogil:
    """Add what the pair loop leaves out, and return the objective's share of it.

    The pull becomes degree * x / 2 - pull, whose product with x is half of the slope.
    """
    cdef Py_ssize_t s, i, k, stride = band.stride
    cdef const double *failed = inputs + stride
    cdef double *degree = outputs + stride
    cdef double *pull
    cdef double later, earlier, own, objective = 0
    for s in range(n_strata):
        later = earlier = 0
        for i in range(bounds[s + 1] - bounds[0] - 1, bounds[s] - bounds[0] - 1, -1):
            outputs[i] += failed[i] * later
            later += inputs[i]
        for i in range(bounds[s] - bounds[0], bounds[s + 1] - bounds[0]):
            outputs[i] -= inputs[i] * earlier
            earlier += failed[i]
    for k in range(p):
        pull = outputs + (k + 2) * stride
        for i in range(bounds[n_strata] - bounds[0]):
            pull[i] = 0.5 * degree[i] * inputs[(k + 2) * stride + i] - pull[i]
    for i in range(bounds[n_strata] - bounds[0]):
        own = 2 * failed[i] * inputs[i] * own_density(band.h2[i])
        degree[i] += own
        objective += own * band.h2[i] - outputs[i] * band.e[i]
    return objective


cdef struct GehanRows:
    const double *e
    const double *h2
    const double *weight
    const uint8_t *event
    Strided u, x
    double tolerance
    double *degree_out


cdef inline Py_ssize_t chunk_space(Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil:
    return (2 * p + q + 9) * band_stride(n) + overlap_space(n)


cdef void add_chunk(GehanRows rows, const Py_ssize_t *bounds, Py_ssize_t n_strata, double *space,
                    double *sums) noexcept nogil:
    """Add a few whole strata's objective, score and half slope to `sums`."""
    cdef Py_ssize_t first = bounds[0], n = bounds[n_strata] - first, stride = band_stride(n), s, i
    cdef Py_ssize_t p = rows.x.n_rows, q = rows.u.n_rows
    cdef Py_ssize_t *order = <Py_ssize_t*> space
    cdef Py_ssize_t *stop = <Py_ssize_t*> (space + stride)
    cdef double *radius = space + 2 * stride
    cdef double *e = space + 3 * stride
    cdef double *inputs = e + (q + 2) * stride
    cdef double *outputs = inputs + (p + 2) * stride
    fill_radii(rows.u.data + first, rows.u.stride, q, rows.h2 + first, rows.tolerance, n, radius)
    for s in range(n_strata):
        overlap_stratum(rows.e + first, radius, bounds[s] - first, bounds[s + 1] - bounds[s],
                        outputs + (p + 2) * stride, order, stop)
    for i in range(n):
        order[i] += first
    gather_rows(Strided(rows.e, 1, 0), order, n, e, stride, True)
    gather_rows(Strided(rows.h2, 1, 0), order, n, e + stride, stride, True)
    gather_rows(rows.u, order, n, e + 2 * stride, stride, True)
    gather_rows(Strided(rows.weight, 1, 0), order, n, inputs, stride, True)
    gather_rows(rows.x, order, n, inputs + 2 * stride, stride, True)
    fill_event_weights(inputs, rows.event, order, n, inputs + stride)
    memset(outputs, 0, (p + 2) * stride * sizeof(double))

    cdef aft_band band = aft_band(stride, q, e, e + stride, e + 2 * stride,
                                  <const ptrdiff_t*> stop, 1, rows.tolerance)
    cdef aft_task task = aft_task(0, n, stride, outputs)
    cdef Strided x = Strided(inputs + 2 * stride, p, stride)
    sums[0] += loops.gehan_pairs(&band, &task, inputs, inputs + stride, x.data, p,
                                 outputs + 2 * stride)
    sums[0] += finish_gehan(&band, bounds, n_strata, inputs, outputs, p)
    loops.add_dots(outputs, x.data, stride, p, n, sums + 1, 1)
    add_cross(x, Strided(outputs + 2 * stride, p, stride), NULL, 0, n, sums + 1 + p)
    for i in range(n):
        rows.degree_out[order[i]] = outputs[stride + i]


def gehan_by_strata(const double[::1] e, const double[:, ::1] u, const double[::1] h2,
                    const double[:, ::1] x, const double[::1] weight, const uint8_t[::1] event,
                    const Py_ssize_t[::1] bounds, double tolerance, int n_threads):
    """What `Band.gehan` gives, for small strata: each thread takes whole ones, in its cache."""
    cdef Py_ssize_t n = e.shape[0], p = x.shape[0], q = u.shape[0], n_strata = bounds.shape[0] - 1
    cdef Py_ssize_t largest = largest_stratum(bounds), part, s, last, k
    cdef Py_ssize_t n_parts = max(1, min(n_strata, n // 1024, 64)), step = padded(1 + p + p * p)
    cdef Py_ssize_t size = chunk_space(max(largest, min(n, CHUNK_ROWS)), p, q)
    n_threads = min(n_threads, n_parts)
    cdef Scratch scratch = Scratch(n_threads * size), parts = Scratch(n_parts * step, True)
    degree, score, slope = np.empty(n), np.empty(p), np.empty((p, p))
    cdef double[::1] degree_out = degree, score_out = score
    cdef double[:, ::1] slope_out = slope
    cdef const double *axes = &u[0, 0] if q else &h2[0]
    cdef GehanRows rows = GehanRows(&e[0], &h2[0], &weight[0], &event[0], Strided(axes, q, n),
                                    Strided(&x[0, 0], p, n), tolerance, &degree_out[0])
    cdef Py_ssize_t wave = n_parts if n * largest * p < 2 ** 30 else n_threads, first
    for first in range(0, n_parts, wave):
        last = min(first + wave, n_parts)
        for part in prange(first, last, nogil=True, num_threads=n_threads, schedule="dynamic"):
            add_strata(rows, &bounds[0], n_strata * part // n_parts,
                       n_strata * (part + 1) // n_parts, scratch.data + threadid() * size,
                       parts.data + part * step)
        PyErr_CheckSignals()
    cdef double *sums = parts.data
    for part in range(1, n_parts):
        for k in range(1 + p + p * p):
            sums[k] += sums[part * step + k]
    for s in range(p):
        score_out[s] = sums[1 + s]
        for k in range(p):
            slope_out[s, k] = sums[1 + p + s * p + k] + sums[1 + p + k * p + s]
    return score, slope, sums[0], degree


cdef void add_strata(GehanRows rows, const Py_ssize_t *bounds, Py_ssize_t first, Py_ssize_t last,
                     double *space, double *sums) noexcept nogil:
    cdef Py_ssize_t end
    while first < last:
        end = first + 1
        while end < last and bounds[end + 1] - bounds[first] <= CHUNK_ROWS:
            end += 1
        add_chunk(rows, bounds + first, end - first, space, sums)
        first = end
