"""Rows to grid cells and back; loops/cells.h says how a row is shared out."""

from cython.parallel cimport prange, threadid
from libc.string cimport memset

from .dense cimport add_cross, add_up_rows, mirror_lower
from .loops cimport AFT_BLOCK, AFT_PAD, aft_rows
from .runtime cimport BLOCK_ROWS, SORTING_WORK, loops, threads_for
from .scratch cimport Mark, padded, round_up
from .views cimport from_column, row, some_rows, stratum_of

cdef enum:
    MOST_TABLES = 16  # that threads fill apart
    ROWS_FOR_A_CELL = 8  # with fewer, adding the tables up would cost more than filling them
    MOST_PARTS = 32  # of a reading
    PART_ROWS = 1024


cdef Py_ssize_t table_width(Py_ssize_t m) noexcept nogil:
    return 1 if m == 1 else round_up(m, AFT_PAD)


cdef Py_ssize_t next_block(const Grid *grid, Py_ssize_t first, Py_ssize_t last, aft_grid *geometry,
                           aft_rows *rows) noexcept nogil:
    """Describe the next rows from `first` that share a stratum; return how many."""
    cdef Py_ssize_t s = stratum_of(grid.rows.strata, first)
    geometry[0] = grid.geometry
    geometry.low, geometry.high = grid.windows[2 * s], grid.windows[2 * s + 1]
    geometry.offset += s * grid.n_levels
    geometry.n_bins += s * grid.n_levels
    rows[0] = aft_rows(grid.e + first, grid.variance + first, grid.kind + first,
                       min(first + AFT_BLOCK, last, grid.rows.strata.bounds[s + 1]) - first)
    return rows.n


cdef void deposit_part(const Grid *grid, Py_ssize_t first, Py_ssize_t last, double *values,
                       double *table, uint8_t *kept) noexcept nogil:
    cdef const double *column
    cdef const double *weight
    cdef aft_grid geometry
    cdef aft_rows rows
    cdef Py_ssize_t i, k, n, width = table_width(grid.x.n_rows + 1)
    memset(table, 0, grid.n_cells * width * sizeof(double))
    memset(values, 0, AFT_BLOCK * width * sizeof(double))
    while first < last:
        n, weight = next_block(grid, first, last, &geometry, &rows), grid.rows.weight + first
        for i in range(n):
            values[i * width] = weight[i]
        for k in range(grid.x.n_rows):
            column = row(grid.x, k) + first
            for i in range(n):
                values[i * width + k + 1] = weight[i] * column[i]
        loops.deposit(&geometry, &rows, values, width, table, kept + first)
        first += n


cdef double *deposit(Scratch scratch, const Grid *grid, uint8_t *kept) except NULL nogil:
    """Each cell's sum of weight * (1, x), in rows of `table_width`; and the rows left off."""
    cdef Py_ssize_t n = grid.rows.n, width = table_width(grid.x.n_rows + 1), part, block
    cdef Py_ssize_t n_values = grid.n_cells * width, n_parts = MOST_TABLES
    while n_parts > 2 and n_parts * grid.n_cells > n // ROWS_FOR_A_CELL:
        n_parts //= 2
    cdef int n_threads = min(threads_for(n * SORTING_WORK, grid.n_threads), n_parts)
    cdef Matrix tables, values
    scratch.matrix(&tables, n_parts, n_values)
    scratch.matrix(&values, n_threads, AFT_BLOCK * width)
    for part in prange(n_parts, num_threads=n_threads, schedule="dynamic"):
        deposit_part(grid, n * part // n_parts, n * (part + 1) // n_parts,
                     row(values, threadid()), row(tables, part), kept)
    n_threads = threads_for(n_parts * n_values / 2, n_threads)
    for block in prange(0, n_values, BLOCK_ROWS, num_threads=n_threads):
        add_up_rows(from_column(tables, block), min(<Py_ssize_t> BLOCK_ROWS, n_values - block))
    return tables.data


cdef struct Reader:
    const double *table
    Py_ssize_t m
    Reading reading
    const double *weight


cdef void read_part(const Grid *grid, Reader reader, Py_ssize_t first, Py_ssize_t last,
                    double *values, Matrix spare, Matrix out) noexcept nogil:
    cdef aft_grid geometry
    cdef aft_rows rows
    cdef Py_ssize_t i, k, n, width = table_width(reader.m)
    cdef Matrix x, block
    cdef double *target
    while first < last:
        n, x = next_block(grid, first, last, &geometry, &rows), from_column(grid.x, first)
        loops.collect(&geometry, &rows, reader.table, width, values)
        block = spare if reader.reading == SQUARES_OF_LINES else from_column(out, first)
        if reader.reading == SQUARES_OF_X:
            loops.multiply(values, reader.weight + first, NULL, n, values)
            add_cross(x, x, values, 0, n, out.data)
        for k in range(0 if reader.reading == SQUARES_OF_X else block.n_rows):
            target = row(block, k)
            if reader.reading == VALUES:
                for i in range(n):
                    target[i] = values[i * width + k]
            else:
                for i in range(n):
                    target[i] = values[i * width] * row(x, k)[i] + values[i * width + k + 1]
        if reader.reading == SQUARES_OF_LINES:
            add_cross(block, block, reader.weight + first, 0, n, out.data)
        first += n


cdef int collect(Scratch scratch, const Grid *grid, const double *table, Py_ssize_t m,
                 Reading reading, const double *weight, Matrix out) except -1 nogil:
    """Interpolate a table of m values a cell to the rows. Rows left off count as zero."""
    cdef Py_ssize_t n = grid.rows.n, p = grid.x.n_rows, part
    cdef Py_ssize_t n_parts = max(1, min(n // PART_ROWS, MOST_PARTS))
    cdef int n_threads = min(threads_for(n * SORTING_WORK, grid.n_threads), n_parts)
    cdef bint is_sum = reading == SQUARES_OF_X or reading == SQUARES_OF_LINES
    cdef Mark mark = scratch.top
    cdef Matrix values, spares, sums
    scratch.matrix(&values, n_threads, AFT_BLOCK * table_width(m))
    scratch.matrix(&spares, n_threads * p, padded(AFT_BLOCK))
    scratch.matrix(&sums, n_parts, padded(p * p) if is_sum else 0)
    memset(sums.data, 0, n_parts * sums.stride * sizeof(double))
    for part in prange(n_parts, num_threads=n_threads, schedule="dynamic"):
        read_part(grid, Reader(table, m, reading, weight), n * part // n_parts,
                  n * (part + 1) // n_parts, row(values, threadid()),
                  some_rows(spares, threadid() * p, p), some_rows(sums, part, 1) if is_sum else out)
    if is_sum:
        add_up_rows(sums, p * p)
        mirror_lower(sums.data, p, out.data)
    scratch.top = mark
    return 0
