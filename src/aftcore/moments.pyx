"""What a fit needs to know of the whitened rows, from one reading of them."""

from cython.parallel cimport prange, threadid
from libc.stdint cimport uint8_t
from libc.string cimport memset

from .dense cimport add_cross, add_up_rows, mirror_lower
from .loops cimport AFT_BLOCK, AFT_TILE_ROWS
from .runtime cimport loops, threads_for
from .scratch cimport Scratch, padded
from .small cimport array_of
from .views cimport Matrix, Rows, from_column, matrix_of, row, rows_of, stratum_of

cdef enum:
    MOST_PARTS = 32
    PART_ROWS = 2048


cdef double add_part(Matrix x, Rows rows, Py_ssize_t first, Py_ssize_t last, double *room,
                     double *squares, double *sums) noexcept nogil:
    """Returns the largest |x_i|^2. `sums` has each stratum's events' weight, and their sum of x."""
    cdef double failed[AFT_BLOCK]
    cdef double lengths[AFT_BLOCK]
    cdef double picked_weight[AFT_BLOCK]
    cdef Py_ssize_t places[AFT_BLOCK]
    cdef Matrix picked = Matrix(room, x.n_rows, padded(AFT_BLOCK))
    cdef double largest = 0
    cdef double *own
    cdef Py_ssize_t n, s, i, k, n_events, n_picked = 0, p = x.n_rows
    cdef Matrix block
    while first < last:
        s, block = stratum_of(rows.strata, first), from_column(x, first)
        n, own = min(first + AFT_BLOCK, last, rows.strata.bounds[s + 1]) - first, sums + s * (p + 1)
        for k in range(p):
            loops.multiply(row(block, k), row(block, k), lengths if k else NULL, n, lengths)
        for i in range(n):
            failed[i] = rows.weight[first + i] * rows.event[first + i]
            largest = lengths[i] if lengths[i] > largest else largest
            lengths[i] = 1.0
        loops.add_dots(failed, lengths, 0, 1, n, own, 1)
        loops.add_dots(failed, block.data, block.stride, p, n, own + 1, 1)
        # The squares cost p times as much as the rest, so they are taken of the events alone.
        n_events = 0
        for i in range(n):
            places[n_events] = i
            n_events += rows.event[first + i]
        if n_picked + n_events > AFT_BLOCK:
            add_cross(picked, picked, picked_weight, 0, n_picked, squares)
            n_picked = 0
        for i in range(n_events):
            picked_weight[n_picked + i] = failed[places[i]]
        for k in range(p):
            for i in range(n_events):
                row(picked, k)[n_picked + i] = row(block, k)[places[i]]
        n_picked += n_events
        first += n
    add_cross(picked, picked, picked_weight, 0, n_picked, squares)
    return largest


def event_moments(const double[:, ::1] x, const uint8_t[::1] event, const double[::1] weight,
                  const Py_ssize_t[::1] bounds, int n_threads):
    """The events' sum of x x' and (strata, 1 + p) sums of 1 and x; the rows' largest |x|^2."""
    cdef Rows rows = rows_of(event, weight, bounds)
    cdef Matrix columns = matrix_of(x), parts, rooms
    cdef Py_ssize_t p = x.shape[0], n = rows.n, n_sums = rows.strata.count * (p + 1), part
    cdef Py_ssize_t n_parts = max(1, min(n // max(PART_ROWS, n_sums), MOST_PARTS))
    cdef Scratch scratch = Scratch()
    cdef double *largest = scratch.doubles(n_parts)
    scratch.matrix(&parts, n_parts, padded(p * p + n_sums))
    n_threads = min(threads_for(n * p * p / 8, n_threads), n_parts)
    scratch.matrix(&rooms, n_threads, p * padded(AFT_BLOCK))
    with nogil:
        for part in prange(n_parts, num_threads=n_threads, schedule="dynamic"):
            memset(row(parts, part), 0, parts.stride * sizeof(double))
            largest[part] = add_part(columns, rows, n * part // n_parts, n * (part + 1) // n_parts,
                                     row(rooms, threadid()), row(parts, part),
                                     row(parts, part) + p * p)
        add_up_rows(parts, p * p + n_sums)
        mirror_lower(parts.data, p, parts.data)
        for part in range(n_parts):
            largest[0] = max(largest[part], largest[0])
    sums = array_of(parts.data + p * p, (rows.strata.count, p + 1))
    return array_of(parts.data, (p, p)), sums, largest[0]


cdef void add_powers(Matrix contrasts, Matrix x, const double *weight, Py_ssize_t first,
                     Py_ssize_t last, double *out) noexcept nogil:
    """For each contrast t, the sums of weight t^2 and of weight t^4."""
    cdef double values[AFT_TILE_ROWS * AFT_BLOCK]
    cdef double *own
    cdef Py_ssize_t n, band, k, j, power, count
    while first < last:
        n = min(last - first, <Py_ssize_t> AFT_BLOCK)
        for band in range((contrasts.n_rows + AFT_TILE_ROWS - 1) // AFT_TILE_ROWS):
            k = band * AFT_TILE_ROWS
            count = min(contrasts.n_rows - k, <Py_ssize_t> AFT_TILE_ROWS)
            loops.product(row(contrasts, k), count, x.n_rows, contrasts.stride, False,
                          x.data + first, x.stride, n, values, AFT_BLOCK)
            for j in range(count):
                own = values + j * AFT_BLOCK
                for power in range(2):
                    loops.multiply(own, own, NULL, n, own)
                    loops.add_dots(own, weight + first, 0, 1, n, out + 2 * (k + j) + power, 1)
        first += n


def effective_rows(const double[:, ::1] contrasts, const double[:, ::1] x,
                   const double[::1] weight, int n_threads):
    """(sum t^2)^2 / sum t^4 for each t = contrast' x: the number of rows that it rests on."""
    cdef Py_ssize_t q = contrasts.shape[0], n = x.shape[1], part, k
    cdef Py_ssize_t n_parts = max(1, min(n // PART_ROWS, MOST_PARTS))
    cdef Scratch scratch = Scratch()
    cdef Matrix parts = Matrix(scratch.zeros(n_parts * padded(2 * q)), n_parts, padded(2 * q))
    cdef Matrix a = matrix_of(contrasts), columns = matrix_of(x)
    n_threads = min(threads_for(n * q * x.shape[0] / 8, n_threads), n_parts)
    for part in prange(n_parts, nogil=True, num_threads=n_threads, schedule="dynamic"):
        add_powers(a, columns, &weight[0], n * part // n_parts, n * (part + 1) // n_parts,
                   row(parts, part))
    add_up_rows(parts, 2 * q)
    for k in range(q):
        parts.data[k] = parts.data[2 * k] ** 2 / parts.data[2 * k + 1]
    return array_of(parts.data, q)
