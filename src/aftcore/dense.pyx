"""Products with the covariate matrix. BLAS would make the bits depend on its thread count."""

from cython.parallel cimport prange
from libc.string cimport memcpy, memset

from .loops cimport AFT_BLOCK, AFT_TILE_ROWS
from .runtime cimport BLOCK_ROWS, loops, threads_for
from .scratch cimport Mark, padded, round_up
from .views cimport matrix_of, matrix_within, row, vector_of

import numpy as np

cdef enum:
    MOST_PARTS = 64  # of a sum over rows; enough to keep any likely number of threads busy
    MANY_VALUES = 1024  # in such a sum, for which a few hundred rows are worth a thread's turn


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


def picked_columns(const double[:, ::1] x, const Py_ssize_t[::1] rows, int n_threads):
    """Return x[:, rows]. The rows must be in range."""
    cdef Py_ssize_t k, i, n = rows.shape[0]
    picked = np.empty((x.shape[0], n))
    cdef double[:, ::1] out = picked
    n_threads = threads_for(2 * n * x.shape[0], n_threads)
    for k in prange(x.shape[0], nogil=True, num_threads=n_threads):
        for i in range(n):
            out[k, i] = x[k, rows[i]]
    return picked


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


cdef void fill_residuals(const double *y, Matrix x, const double *negated, Py_ssize_t n,
                         int n_threads, double *out) noexcept nogil:
    cdef Py_ssize_t block
    if n <= BLOCK_ROWS:
        loops.combine(y, negated, x.data, x.stride, x.n_rows, n, out)
        return
    n_threads = threads_for(n * x.n_rows / 4, n_threads)
    for block in prange(0, n, BLOCK_ROWS, num_threads=n_threads, schedule="static"):
        loops.combine(y + block, negated, x.data + block, x.stride, x.n_rows,
                      min(<Py_ssize_t> BLOCK_ROWS, n - block), out + block)


def residuals(const double[::1] y, const double[:, ::1] x, coef, int n_threads):
    """y - coef' x"""
    cdef const double[::1] negated = -coef
    e = np.empty(y.shape[0])
    cdef double[::1] out = e
    with nogil:
        fill_residuals(vector_of(y), matrix_of(x), vector_of(negated), y.shape[0], n_threads,
                       <double*> vector_of(out))
    return e


cdef void fill_product(Matrix a, bint is_lower, Matrix x, Py_ssize_t n, int n_threads,
                       Matrix out) noexcept nogil:
    cdef Py_ssize_t block
    n_threads = threads_for(n * a.n_rows * x.n_rows / 8, n_threads)
    if n_threads == 1 and n <= BLOCK_ROWS:
        loops.product(a.data, a.n_rows, x.n_rows, a.stride, is_lower, x.data, x.stride, n, out.data,
                      out.stride)
        return
    for block in prange(0, n, AFT_BLOCK, num_threads=n_threads, schedule="static"):
        loops.product(a.data, a.n_rows, x.n_rows, a.stride, is_lower, x.data + block, x.stride,
                      min(AFT_BLOCK, n - block), out.data + block, out.stride)


cdef void fill_lower_product(const double *lower, Matrix x, Py_ssize_t n, int n_threads,
                             Matrix out) noexcept nogil:
    fill_product(Matrix(<double*> lower, x.n_rows, x.n_rows), True, x, n, n_threads, out)


def product(const double[:, ::1] a, const double[:, ::1] x, int n_threads):
    """a @ x"""
    result = np.empty((a.shape[0], x.shape[1]))
    cdef double[:, ::1] out = result
    with nogil:
        fill_product(matrix_of(a), False, matrix_of(x), x.shape[1], n_threads, matrix_of(out))
    return result


def lower_product(const double[:, ::1] lower, const double[:, ::1] x, double[:, ::1] out,
                  int n_threads):
    """out = lower @ x, for a lower triangular matrix; `out` may be `x`."""
    with nogil:
        fill_lower_product(&lower[0, 0], matrix_of(x), x.shape[1], n_threads, matrix_of(out))


cdef void block_square_lengths(const double *lower, Matrix x, Py_ssize_t first, Py_ssize_t n,
                               double *out) noexcept nogil:
    cdef double axes[AFT_TILE_ROWS * AFT_BLOCK]
    cdef Py_ssize_t band, k, j, count, p = x.n_rows
    if lower == NULL:
        for k in range(p):
            loops.multiply(row(x, k) + first, row(x, k) + first, out if k else NULL, n, out)
        return
    for band in range((p + AFT_TILE_ROWS - 1) // AFT_TILE_ROWS):
        k = band * AFT_TILE_ROWS
        count = min(<Py_ssize_t> AFT_TILE_ROWS, p - k)
        loops.product(lower + k * p, count, k + count, p, False, x.data + first, x.stride, n, axes,
                      AFT_BLOCK)
        for j in range(count):
            loops.multiply(axes + j * AFT_BLOCK, axes + j * AFT_BLOCK, out if k + j else NULL, n,
                           out)


cdef void fill_square_lengths(const double *lower, Matrix x, Py_ssize_t n, int n_threads,
                              double *out) noexcept nogil:
    cdef Py_ssize_t block
    n_threads = threads_for(n * x.n_rows * x.n_rows / 8, n_threads)
    for block in prange(0, n, AFT_BLOCK, num_threads=n_threads, schedule="static"):
        block_square_lengths(lower, x, block, min(AFT_BLOCK, n - block), out + block)


cdef void fill_residuals_and_lengths(const double *y, Matrix x, const double *negated,
                                     const double *lower, Py_ssize_t n, int n_threads, double *e,
                                     double *lengths) noexcept nogil:
    """Both from one reading of x."""
    cdef Py_ssize_t block
    n_threads = threads_for(n * x.n_rows * x.n_rows / 8, n_threads)
    for block in prange(0, n, AFT_BLOCK, num_threads=n_threads, schedule="static"):
        loops.combine(y + block, negated, x.data + block, x.stride, x.n_rows,
                      min(AFT_BLOCK, n - block), e + block)
        block_square_lengths(lower, x, block, min(AFT_BLOCK, n - block), lengths + block)


def square_lengths(const double[:, ::1] lower, const double[:, ::1] x, int n_threads):
    """|lower @ x_i|^2 for each row i; with None for the matrix, |x_i|^2."""
    lengths = np.zeros(x.shape[1])
    cdef double[::1] out = lengths
    cdef const double *matrix = NULL if lower is None else matrix_of(lower).data
    with nogil:
        fill_square_lengths(matrix, matrix_of(x), x.shape[1], n_threads, &out[0])
    return lengths


cdef inline bint is_same(Matrix a, Matrix b) noexcept nogil:
    return a.data == b.data and a.n_rows == b.n_rows


cdef void add_cross(Matrix a, Matrix b, const double *weight, Py_ssize_t first, Py_ssize_t last,
                    double *out) noexcept nogil:
    """Add weight * a_i b_i' over some rows; only the lower triangle, if a is b."""
    while first < last:
        loops.add_products(a.data + first, a.stride, a.n_rows, b.data + first, b.stride, b.n_rows,
                           weight + first if weight != NULL else NULL, min(AFT_BLOCK, last - first),
                           is_same(a, b), out)
        first += AFT_BLOCK


cdef void add_up_rows(Matrix parts, Py_ssize_t n) noexcept nogil:
    """Add each later row to the first, in order."""
    cdef Py_ssize_t part, i
    cdef const double *values
    for part in range(1, parts.n_rows):
        values = row(parts, part)
        for i in range(n):
            parts.data[i] += values[i]


cdef void mirror_lower(const double *lower, Py_ssize_t p, double *out) noexcept nogil:
    cdef Py_ssize_t j, k
    for j in range(p):
        for k in range(j + 1):
            out[j * p + k] = out[k * p + j] = lower[j * p + k]


cdef int fill_cross(Scratch scratch, Matrix a, Matrix b, const double *weight, Py_ssize_t n,
                    int n_threads, double *out) except -1 nogil:
    cdef Py_ssize_t n_values = a.n_rows * b.n_rows, part
    cdef Py_ssize_t least = BLOCK_ROWS if n_values < MANY_VALUES else 2 * AFT_BLOCK
    # Each part has its own sums, and all of those must stay small beside the rows themselves.
    cdef Py_ssize_t most_parts = max(4, min(<Py_ssize_t> MOST_PARTS, n // (16 * b.n_rows + 1)))
    cdef Py_ssize_t size = round_up(max(least, (n + most_parts - 1) // most_parts), AFT_BLOCK)
    cdef Mark mark = scratch.top
    cdef Matrix parts
    if n <= size:
        memset(out, 0, n_values * sizeof(double))
        add_cross(a, b, weight, 0, n, out)
        if is_same(a, b):
            mirror_lower(out, a.n_rows, out)
        return 0
    scratch.matrix(&parts, (n + size - 1) // size, padded(n_values))
    n_threads = min(threads_for(n * n_values / 8, n_threads), parts.n_rows)
    for part in prange(parts.n_rows, num_threads=n_threads, schedule="dynamic"):
        memset(row(parts, part), 0, n_values * sizeof(double))
        add_cross(a, b, weight, part * size, min((part + 1) * size, n), row(parts, part))
    add_up_rows(parts, n_values)
    if is_same(a, b):
        mirror_lower(parts.data, a.n_rows, out)
    else:
        memcpy(out, parts.data, n_values * sizeof(double))
    scratch.top = mark
    return 0


def cross(const double[:, :] a, const double[:, :] b, const double[::1] weight, int n_threads):
    """The sum over rows of weight * a_i b_i'; `weight` may be None."""
    total = np.zeros((a.shape[0], b.shape[0]))
    if a.shape[1] == 0 or total.size == 0:
        return total
    cdef double[:, ::1] out = total
    cdef Scratch scratch = Scratch()
    cdef Matrix left = matrix_within(a), right = matrix_within(b)
    with nogil:
        fill_cross(scratch, left, right, vector_of(weight), a.shape[1], n_threads, &out[0, 0])
    return total
