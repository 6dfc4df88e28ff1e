# Products with the covariate matrix. BLAS would make the bits depend on its thread count.


def transposed(const double[:, :] table, const Py_ssize_t[::1] rows, int n_threads):
    """The (n, p) table's `rows` (or all), as (p, n), less the first of them; and that row.

    The subtraction keeps the digits of a column that lies far from zero.
    """
    cdef bint chosen = rows is not None
    cdef Py_ssize_t n = rows.shape[0] if chosen else table.shape[0], p = table.shape[1]
    cdef Py_ssize_t block, i, k
    x, origin = np.empty((p, n)), np.array(table[rows[0] if chosen else 0])
    cdef double[:, ::1] out = x
    cdef double[::1] first = origin
    n_threads = threads_for(n * p, n_threads)
    for block in prange(0, n, AFT_BLOCK, nogil=True, num_threads=n_threads, schedule="static"):
        for k in range(p):
            for i in range(block, min(block + AFT_BLOCK, n)):
                out[k, i] = table[rows[i] if chosen else i, k] - first[k]
    return x, origin


def stratum_sums(const double[:, ::1] x, const double[::1] weight,
                 const Py_ssize_t[::1] bounds, int n_threads):
    """The weighted sums of x in each stratum, (p, n_strata)."""
    cdef Py_ssize_t k, s, n_strata = bounds.shape[0] - 1
    sums = np.zeros((x.shape[0], n_strata))
    cdef double[:, ::1] out = sums
    n_threads = threads_for(x.shape[0] * x.shape[1] / 4, n_threads)
    for k in prange(x.shape[0], nogil=True, num_threads=n_threads):
        for s in range(n_strata):
            loops.add_dots(&weight[bounds[s]], &x[k, bounds[s]], 0, 1,
                           bounds[s + 1] - bounds[s], &out[k, s], 1)
    return sums


def subtract_by_stratum(double[:, ::1] x, const double[:, ::1] centres,
                        const Py_ssize_t[::1] bounds, int n_threads):
    cdef Py_ssize_t k, s, i
    cdef double centre
    n_threads = threads_for(x.shape[0] * x.shape[1] / 4, n_threads)
    for k in prange(x.shape[0], nogil=True, num_threads=n_threads):
        for s in range(bounds.shape[0] - 1):
            centre = centres[k, s]
            for i in range(bounds[s], bounds[s + 1]):
                x[k, i] -= centre


def residuals(const double[::1] y, const double[:, ::1] x, coef, int n_threads):
    """y - coef' x"""
    cdef Py_ssize_t n = x.shape[1], block
    cdef const double[::1] negated = -coef
    e = np.empty(n)
    cdef double[::1] out = e
    n_threads = threads_for(n * x.shape[0] / 4, n_threads)
    for block in prange(0, n, 4096, nogil=True, num_threads=n_threads, schedule="static"):
        loops.combine(&y[block], &negated[0], &x[0, block], n, x.shape[0],
                      min(4096, n - block), &out[block])
    return e


def lower_product(const double[:, ::1] lower, const double[:, ::1] x, double[:, ::1] out,
                  int n_threads):
    """out = lower @ x, for a lower triangular matrix; `out` may be `x`."""
    cdef Py_ssize_t p = x.shape[0], n = x.shape[1], block, k
    n_threads = threads_for(n * p * p / 8, n_threads)
    for block in prange(0, n, AFT_BLOCK, nogil=True, num_threads=n_threads, schedule="static"):
        for k in range(p - 1, -1, -1):
            loops.combine(NULL, &lower[k, 0], &x[0, block], n, k + 1,
                          min(AFT_BLOCK, n - block), &out[k, block])


cdef void add_square_lengths(const double *lower, const double *x, Py_ssize_t stride,
                             Py_ssize_t p, Py_ssize_t n, double *out) noexcept nogil:
    cdef double axis[AFT_BLOCK]
    cdef Py_ssize_t k
    for k in range(p):
        loops.combine(NULL, lower + k * p, x, stride, k + 1, n, axis)
        loops.multiply(axis, axis, out if k else NULL, n, out)


def square_lengths(const double[:, ::1] lower, const double[:, ::1] x, int n_threads):
    """|lower @ x_i|^2 for each row i."""
    cdef Py_ssize_t p = x.shape[0], n = x.shape[1], block
    lengths = np.empty(n)
    cdef double[::1] out = lengths
    n_threads = threads_for(n * p * p / 8, n_threads)
    for block in prange(0, n, AFT_BLOCK, nogil=True, num_threads=n_threads, schedule="static"):
        add_square_lengths(&lower[0, 0], &x[0, block], n, p, min(AFT_BLOCK, n - block),
                           &out[block])
    return lengths


cdef struct Strided:
    const double *data
    Py_ssize_t n_rows, stride


cdef void add_cross(Strided a, Strided b, const double *weight, Py_ssize_t first,
                    Py_ssize_t last, double *out) noexcept nogil:
    cdef double weighted[AFT_BLOCK]
    cdef const double *row
    cdef Py_ssize_t k, n
    while first < last:
        n = min(AFT_BLOCK, last - first)
        for k in range(a.n_rows):
            row = a.data + k * a.stride + first
            if weight != NULL:
                loops.multiply(row, weight + first, NULL, n, weighted)
                row = weighted
            loops.add_dots(row, b.data + first, b.stride, k + 1 if is_same(a, b) else b.n_rows,
                           n, out + k * b.n_rows, 1)
        first += n


cdef inline bint is_same(Strided a, Strided b) noexcept nogil:
    return a.data == b.data and a.n_rows == b.n_rows


cdef strided_cross(Strided a, Strided b, const double *weight, Py_ssize_t n, int n_threads):
    cdef Py_ssize_t size = round_up(max(2048, n // 64), AFT_BLOCK), part, j, k
    cdef Py_ssize_t n_parts = max(1, (n + size - 1) // size), step = padded(a.n_rows * b.n_rows)
    cdef Scratch parts = Scratch(n_parts * step, True)
    cdef double *sums = parts.data
    n_threads = threads_for(n * a.n_rows * b.n_rows / 8, n_threads)
    for part in prange(n_parts, nogil=True, num_threads=n_threads, schedule="dynamic"):
        add_cross(a, b, weight, part * size, min((part + 1) * size, n), sums + part * step)
    for part in range(1, n_parts):
        for k in range(a.n_rows * b.n_rows):
            sums[k] += sums[part * step + k]
    if is_same(a, b):
        for j in range(a.n_rows):
            for k in range(j):
                sums[k * a.n_rows + j] = sums[j * a.n_rows + k]
    return parts.matrix(a.n_rows, b.n_rows).copy()


def cross(const double[:, ::1] a, const double[:, ::1] b, const double[::1] weight,
          int n_threads):
    """The sum over rows of weight * a_i b_i'; `weight` may be None."""
    cdef Py_ssize_t n = a.shape[1]
    cdef const double *w = NULL
    if n == 0:
        return np.zeros((a.shape[0], b.shape[0]))
    if weight is not None:
        w = &weight[0]
    return strided_cross(Strided(&a[0, 0], a.shape[0], n), Strided(&b[0, 0], b.shape[0], n),
                         w, n, n_threads)
