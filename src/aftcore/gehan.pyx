"""The steps of Gehan's smoothed sums round the pair loop, and the route for small strata."""

from cython.parallel cimport prange, threadid
from libc.stddef cimport ptrdiff_t
from libc.string cimport memset

from .dense cimport add_cross, add_up_rows
from .overlaps cimport (
    Overlaps, band_stride, fill_radii, gather_rows, overlap_stratum, own_density,
)
from .loops cimport AFT_PAD, aft_task
from .runtime cimport check_signals, loops
from .scratch cimport Mark, padded
from .sort cimport Sorter, take_sorter
from .views cimport largest_stratum, one_row, row, stratum_size

cdef enum:
    CHUNK_ROWS = 400  # small strata go together up to this size, which fits the cache
    PART_ROWS = 1024  # the least that is worth a thread's turn
    MOST_PARTS = 64
    WORK_BETWEEN_CHECKS = 1 << 30  # for Ctrl-C, in pairs times columns


cdef int take_gehan_table(Scratch scratch, Py_ssize_t p, Py_ssize_t stride,
                          GehanTable *out) except -1 nogil:
    out.weight, out.failed = scratch.doubles(stride), scratch.doubles(stride)
    scratch.matrix(&out.x, p, stride)
    scratch.matrix(&out.sums, 2, stride)
    return scratch.matrix(&out.pull, p, stride)


cdef void start_gehan(GehanTable table, const uint8_t *event, const Py_ssize_t *order,
                      Py_ssize_t n) noexcept nogil:
    """Fill in `failed` and clear the outputs, once the weights are in place."""
    cdef Py_ssize_t i, k
    for i in range(n):
        table.failed[i] = table.weight[i] * event[order[i]]
    memset(table.failed + n, 0, AFT_PAD * sizeof(double))
    for k in range(2):
        memset(row(table.sums, k), 0, band_stride(n) * sizeof(double))
    for k in range(table.pull.n_rows):
        memset(row(table.pull, k), 0, band_stride(n) * sizeof(double))


cdef double finish_gehan(const aft_band *band, Strata strata, GehanTable table) noexcept nogil:
    """Add what the pair loop leaves out, and return the objective's share of it.

    The pull becomes degree * x / 2 - pull, whose product with x is half of the slope.
    """
    cdef Py_ssize_t s, i, k, first, last, n = strata.bounds[strata.count] - strata.bounds[0]
    cdef double *term = row(table.sums, 0)
    cdef double *degree = row(table.sums, 1)
    cdef double *pull
    cdef double *x
    cdef double later, earlier, own, objective = 0
    for s in range(strata.count):
        later = earlier = 0
        first, last = strata.bounds[s] - strata.bounds[0], strata.bounds[s + 1] - strata.bounds[0]
        for i in range(last - 1, first - 1, -1):
            term[i] += table.failed[i] * later
            later += table.weight[i]
        for i in range(first, last):
            term[i] -= table.weight[i] * earlier
            earlier += table.failed[i]
    for k in range(table.x.n_rows):
        pull, x = row(table.pull, k), row(table.x, k)
        for i in range(n):
            pull[i] = 0.5 * degree[i] * x[i] - pull[i]
    for i in range(n):
        own = 2 * table.failed[i] * table.weight[i] * own_density(band.h2[i])
        degree[i] += own
        objective += own * band.h2[i] - term[i] * band.e[i]
    return objective


cdef struct Chunk:
    # One thread's room for a few whole strata.
    Overlaps overlaps
    Sorter sorter
    double *radius
    double *e
    double *h2
    Matrix u
    GehanTable table

cdef struct Problem:
    Points points
    Matrix x
    Rows rows
    double *degree_out


cdef int take_chunk(Scratch scratch, Problem problem, Py_ssize_t capacity,
                    Chunk *out) except -1 nogil:
    cdef Py_ssize_t stride = band_stride(capacity)
    out.overlaps = Overlaps(scratch.indices(capacity), scratch.indices(capacity))
    take_sorter(scratch, capacity, &out.sorter)
    out.radius = scratch.doubles(capacity)
    out.e, out.h2 = scratch.doubles(stride), scratch.doubles(stride)
    scratch.matrix(&out.u, problem.points.u.n_rows, stride)
    return take_gehan_table(scratch, problem.x.n_rows, stride, &out.table)


cdef void add_chunk(Problem problem, Strata strata, Chunk chunk, double *sums) noexcept nogil:
    """Add a few whole strata's objective, score and half slope to `sums`."""
    cdef Py_ssize_t first = strata.bounds[0], n = strata.bounds[strata.count] - first, s, i
    cdef Py_ssize_t p = problem.x.n_rows, stride = chunk.u.stride
    cdef Py_ssize_t *order = chunk.overlaps.order
    cdef Points points = problem.points
    cdef GehanTable table = chunk.table
    fill_radii(points, first, n, chunk.radius)
    for s in range(strata.count):
        overlap_stratum(points.e + first, chunk.radius, strata.bounds[s] - first,
                        stratum_size(strata, s), chunk.sorter, chunk.overlaps)
    for i in range(n):
        order[i] += first
    gather_rows(one_row(points.e), order, n, one_row(chunk.e), True)
    gather_rows(one_row(points.h2), order, n, one_row(chunk.h2), True)
    gather_rows(points.u, order, n, chunk.u, True)
    gather_rows(one_row(problem.rows.weight), order, n, one_row(table.weight), True)
    gather_rows(problem.x, order, n, table.x, True)
    start_gehan(table, problem.rows.event, order, n)

    cdef aft_band band = aft_band(stride, chunk.u.n_rows, chunk.e, chunk.h2, chunk.u.data,
                                  <const ptrdiff_t*> chunk.overlaps.stop, 1, points.tolerance)
    cdef aft_task task = aft_task(0, n, stride, table.sums.data)
    sums[0] += loops.gehan_pairs(&band, &task, table.weight, table.failed, table.x.data, p,
                                 table.pull.data)
    sums[0] += finish_gehan(&band, strata, table)
    loops.add_dots(row(table.sums, 0), table.x.data, stride, p, n, sums + 1, 1)
    add_cross(table.x, table.pull, NULL, 0, n, sums + 1 + p)
    for i in range(n):
        problem.degree_out[order[i]] = row(table.sums, 1)[i]


cdef void add_strata(Problem problem, Py_ssize_t first, Py_ssize_t last, Chunk chunk,
                     double *sums) noexcept nogil:
    cdef const Py_ssize_t *bounds = problem.rows.strata.bounds
    cdef Py_ssize_t end
    while first < last:
        end = first + 1
        while end < last and bounds[end + 1] - bounds[first] <= CHUNK_ROWS:
            end += 1
        add_chunk(problem, Strata(bounds + first, end - first), chunk, sums)
        first = end


cdef double *sum_by_strata(Scratch scratch, Problem problem, int n_threads) except NULL nogil:
    """The objective, the score, and half of the slope."""
    cdef Py_ssize_t n = problem.rows.n, p = problem.x.n_rows, n_strata = problem.rows.strata.count
    cdef Py_ssize_t largest = largest_stratum(problem.rows.strata), part, first = 0, last
    cdef Py_ssize_t n_parts = max(1, min(n_strata, n // PART_ROWS, MOST_PARTS))
    cdef Matrix parts
    scratch.matrix(&parts, n_parts, padded(1 + p + p * p))
    memset(parts.data, 0, n_parts * parts.stride * sizeof(double))
    n_threads = min(n_threads, n_parts)
    cdef Chunk *chunks = <Chunk*> scratch.take(n_threads, sizeof(Chunk))
    for part in range(n_threads):
        take_chunk(scratch, problem, max(largest, min(n, CHUNK_ROWS)), chunks + part)
    cdef Py_ssize_t wave = n_parts if n * largest * p < WORK_BETWEEN_CHECKS else n_threads
    while first < n_parts:
        if first:
            check_signals()
        last = min(first + wave, n_parts)
        for part in prange(first, last, num_threads=n_threads, schedule="dynamic"):
            add_strata(problem, n_strata * part // n_parts, n_strata * (part + 1) // n_parts,
                       chunks[threadid()], row(parts, part))
        first = last
    add_up_rows(parts, 1 + p + p * p)
    return parts.data


cdef int fill_gehan_by_strata(Scratch scratch, Points points, Matrix x, Rows rows, int n_threads,
                              Point *out, double *degree) except -1 nogil:
    """As a band's `fill_gehan`, for small strata: each thread takes whole ones, in its cache."""
    cdef Py_ssize_t p = x.n_rows, j, k
    cdef Mark mark = scratch.top
    cdef double *sums = sum_by_strata(scratch, Problem(points, x, rows, degree), n_threads)
    out.objective = sums[0]
    for j in range(p):
        out.score[j] = sums[1 + j]
        for k in range(p):
            out.slope[j * p + k] = sums[1 + p + j * p + k] + sums[1 + p + k * p + j]
    scratch.top = mark
    return 0
