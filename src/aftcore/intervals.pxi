# Which pairs of rows are near enough to matter.
#
# r_ij <= rho_i + rho_j, where rho_i^2 = |u_i|^2 + h_i^2. Each row gets the interval
# e_i +- CUT * rho_i; if two intervals miss each other, |e_j - e_i| / r_ij > CUT and Phi is the
# indicator to 4.1e-11. In order of left ends a row's partners are adjacent, and a row of high
# leverage lengthens its own run alone.


cdef void fill_radii(const double *u, Py_ssize_t stride, Py_ssize_t q, const double *h2,
                     double tolerance, Py_ssize_t n, double *out) noexcept nogil:
    cdef Py_ssize_t i, k
    memcpy(out, h2, n * sizeof(double))
    for k in range(q):
        loops.multiply(u + k * stride, u + k * stride, out, n, out)
    for i in range(n):
        out[i] = AFT_CUT * sqrt(out[i]) + tolerance


cdef inline Py_ssize_t overlap_space(Py_ssize_t n) noexcept nogil:
    return 2 * padded(n) + sort_space(n)


cdef void overlap_stratum(const double *e, const double *radius, Py_ssize_t first, Py_ssize_t n,
                          double *space, Py_ssize_t *order, Py_ssize_t *stop) noexcept nogil:
    cdef Item *items = <Item*> space
    cdef Py_ssize_t i, low, step
    cdef double right
    for i in range(n):
        items[i] = Item(e[first + i] - radius[first + i], first + i)
    sort_items(items, n, space + 2 * padded(n))
    for i in range(n):
        order[first + i] = items[i].tag
        right = e[items[i].tag] + radius[items[i].tag]
        low, step = i, 8
        while low + step < n and items[low + step].key <= right:
            low += step
            step *= 2
        while step > 1:
            step //= 2
            low += step * (items[min(low + step, n - 1)].key <= right)
        stop[first + i] = first + min(low + 1, n)


def overlaps(const double[::1] e, const double[::1] radius, const Py_ssize_t[::1] bounds,
             int n_threads):
    """Order the intervals e +- radius by left end; the i-th then meets i < j < stop[i]."""
    cdef Py_ssize_t s, largest = largest_stratum(bounds)
    cdef Py_ssize_t size = overlap_space(largest)
    n_threads = threads_for_strata(bounds, n_threads)
    cdef Scratch scratch = Scratch(n_threads * size)
    cdef double *space = scratch.data
    order, stop = np.empty(e.shape[0], np.intp), np.empty(e.shape[0], np.intp)
    cdef Py_ssize_t[::1] order_out = order, stop_out = stop
    for s in prange(bounds.shape[0] - 1, nogil=True, num_threads=n_threads, schedule="guided"):
        overlap_stratum(&e[0], &radius[0], bounds[s], bounds[s + 1] - bounds[s],
                        space + threadid() * size, &order_out[0], &stop_out[0])
    return order, stop


cdef inline Py_ssize_t band_stride(Py_ssize_t n) noexcept nogil:
    # A diagonal's last vector may reach past the last row.
    return padded(n + AFT_PAD)


cdef void gather_rows(Strided source, const Py_ssize_t *order, Py_ssize_t n, double *target,
                      Py_ssize_t stride, bint is_end) noexcept nogil:
    """Copy the rows in `order`; at the end of the band, zero what a vector can reach past it."""
    cdef Py_ssize_t i, k
    cdef const double *column
    for k in range(source.n_rows):
        column = source.data + k * source.stride
        for i in range(n):
            target[k * stride + i] = column[order[i]]
        if is_end:
            memset(target + k * stride + n, 0, AFT_PAD * sizeof(double))


cdef inline double own_density(double h2) noexcept nogil:
    """phi / r for a row with itself."""
    return 1 / sqrt(4 * M_PI * h2) if 2 * h2 > AFT_TINY_VARIANCE else 0.0
