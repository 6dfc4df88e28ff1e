"""Rows are merged into cells before the pairwise sums, which then take linear time.

Rows of like residual, event indicator and bandwidth |u_i|^2 + h_i^2 form a cell. Two cells' r^2
is the mean of their rows' r_ij^2. Rows of high leverage, the extreme residuals and small strata
stay rows.
"""

from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint64_t
from libc.string cimport memchr, memcpy, memset

from .dense cimport fill_cross, fill_lower_product
from .grid cimport (
    LINES, SQUARES_OF_LINES, SQUARES_OF_X, VALUES, collect, deposit, table_width,
)
from .influence cimport INFLUENCE, fill_influence
from .runtime cimport threads_for
from .loops cimport aft_grid
from .scratch cimport Mark, padded
from .views cimport Strata, row

cdef enum:
    # A level spans 2^shift steps of a variance's bit pattern: a factor of 4, or else of about 1.4.
    SHIFT = 53
    FINE_SHIFT = 51
    SPLINE_MARGIN = 4  # cells that a window needs beyond its length
    MOST_PARTS = 16
cdef uint64_t BITS_OF_ONE = 0x3FF0000000000000
cdef double FINE_WIDTH = 0.75  # of a cell, in bandwidths; it is 1 for times that are not rounded
cdef double WIDEST = 0.1  # in residual spreads, so that the density is nearly flat within a cell
cdef double NARROWEST = 1.0 / 16  # of the lowest bandwidth
cdef double SPARSE_WEIGHT = 3  # with this many rows, a cell's mean u counts half


cdef int lay_out(Scratch scratch, const BinLayout *layout, double largest, bint is_fine,
                 Grid *grid) except -1 nogil:
    """Levels whose variances over the floor are evenly spaced in their bit patterns."""
    cdef int shift = FINE_SHIFT if is_fine else SHIFT
    cdef double top = max(largest / layout.floor, 1.0) * (1 + 1e-12), width, span
    cdef uint64_t bits
    memcpy(&bits, &top, sizeof(bits))
    cdef Py_ssize_t m = ((bits - BITS_OF_ONE) >> shift) + 2, n_strata = grid.rows.strata.count, s, k
    cdef double *ratio = scratch.doubles(m)
    cdef double *inverse_gap = scratch.zeros(m)
    cdef double *inverse_width = scratch.doubles(m)
    cdef Py_ssize_t *offset = scratch.indices(m * n_strata)
    cdef Py_ssize_t *n_bins = scratch.indices(m * n_strata)
    for k in range(m):
        bits = BITS_OF_ONE + (<uint64_t> k << shift)
        memcpy(ratio + k, &bits, sizeof(bits))
        width = sqrt(layout.floor * ratio[k]) * (FINE_WIDTH if is_fine else 1.0)
        inverse_width[k] = 1 / max(min(width, WIDEST * layout.spread),
                                   NARROWEST * sqrt(layout.floor))
        if k:
            inverse_gap[k - 1] = 1 / (ratio[k] - ratio[k - 1])
    grid.n_levels, grid.n_cells, grid.windows = m, 0, layout.windows
    for s in range(n_strata):
        span = layout.windows[2 * s + 1] - layout.windows[2 * s]
        for k in range(m):
            n_bins[s * m + k] = <Py_ssize_t> (span * inverse_width[k] + SPLINE_MARGIN) * (span >= 0)
            offset[s * m + k] = grid.n_cells
            grid.n_cells += grid.n_kinds * n_bins[s * m + k]
    grid.geometry = aft_grid(0, 0, layout.floor, shift, ratio, inverse_gap, inverse_width,
                             <const ptrdiff_t*> offset, <const ptrdiff_t*> n_bins)
    return 0


cdef struct Filling:
    Py_ssize_t n
    Py_ssize_t *source
    uint8_t *event
    double *weight
    double *e
    double *h2
    Matrix x


cdef void add_cells(const Grid *grid, const double *table, Py_ssize_t s,
                    Filling *out) noexcept nogil:
    cdef Py_ssize_t level, place, n_bins, cell, k, width = table_width(grid.x.n_rows + 1)
    cdef double size
    cdef const double *sums
    for level in range(grid.n_levels):
        n_bins = grid.geometry.n_bins[s * grid.n_levels + level]
        size = 1 / grid.geometry.inverse_width[level]
        for place in range(grid.n_kinds * n_bins):
            cell = grid.geometry.offset[s * grid.n_levels + level] + place
            sums = table + cell * width
            if sums[0] == 0:
                continue
            out.source[out.n], out.weight[out.n] = cell, sums[0]
            out.event[out.n] = place // n_bins == 1
            out.e[out.n] = grid.windows[2 * s] + (place % n_bins - 0.5) * size
            # The B-spline itself adds a quarter of the squared width.
            out.h2[out.n] = grid.geometry.floor * grid.geometry.variance[level] - size * size / 4
            for k in range(out.x.n_rows):
                row(out.x, k)[out.n] = sums[k + 1] / sums[0]
            out.n += 1


cdef inline Py_ssize_t next_kept(const uint8_t *kept, Py_ssize_t first,
                                 Py_ssize_t last) noexcept nogil:
    cdef const uint8_t *found = <const uint8_t*> memchr(kept + first, 1, last - first)
    return last if found == NULL else found - kept


cdef void add_kept_rows(const Grid *grid, const uint8_t *kept, const double *h2, Py_ssize_t s,
                        Filling *out) noexcept nogil:
    cdef Py_ssize_t last = grid.rows.strata.bounds[s + 1], k
    cdef Py_ssize_t i = next_kept(kept, grid.rows.strata.bounds[s], last)
    while i < last:
        out.source[out.n], out.weight[out.n] = -1 - i, grid.rows.weight[i]
        out.event[out.n], out.e[out.n] = grid.rows.event[i], grid.e[i]
        out.h2[out.n] = 0.0 if h2 == NULL else h2[i]
        for k in range(out.x.n_rows):
            row(out.x, k)[out.n] = row(grid.x, k)[i]
        out.n += 1
        i = next_kept(kept, i + 1, last)


cdef void share_bandwidths(Filling cells, Matrix u) noexcept nogil:
    """A cell's mean u takes over part of its bandwidth.

    That mean is noise in a sparse cell, and r must stay near the cells' width or above it.
    """
    cdef Py_ssize_t i, k
    cdef double length2, share
    for i in range(cells.n):
        if cells.source[i] < 0:
            continue
        length2 = 1e-300
        for k in range(u.n_rows):
            length2 += row(u, k)[i] ** 2
        share = (cells.weight[i] / (fabs(cells.weight[i]) + SPARSE_WEIGHT)) ** 2
        share = min(share, cells.h2[i] / 2 / length2)
        cells.h2[i] -= share * length2
        share = sqrt(share)
        for k in range(u.n_rows):
            row(u, k)[i] *= share


cdef int make_cells(Scratch scratch, Grid grid, const BinLayout *layout, const double *root,
                    const double *h2, double largest_variance, bint is_fine, double tolerance,
                    Cells *out) except -1 nogil:
    """`grid` has the sample's rows. `is_fine` is for a lattice of rounded times."""
    cdef Py_ssize_t n = grid.rows.n, p = grid.x.n_rows, n_strata = grid.rows.strata.count, m = 0, i
    lay_out(scratch, layout, largest_variance, is_fine, &grid)
    cdef uint8_t *kept = <uint8_t*> scratch.take(n, 1)
    cdef const double *table = deposit(scratch, &grid, kept)
    for i in range(grid.n_cells):
        m += table[i * table_width(p + 1)] != 0
    for i in range(n):
        m += kept[i]
    cdef Filling cells
    cells.n, cells.source, cells.event = 0, scratch.indices(m), <uint8_t*> scratch.take(m, 1)
    cells.weight, cells.e, cells.h2 = scratch.doubles(m), scratch.doubles(m), scratch.doubles(m)
    scratch.matrix(&cells.x, p, padded(m))
    cdef Py_ssize_t *bounds = scratch.indices(n_strata + 1)
    bounds[0] = 0
    for i in range(n_strata):
        add_cells(&grid, table, i, &cells)
        add_kept_rows(&grid, kept, h2, i, &cells)
        bounds[i + 1] = cells.n
    cdef Matrix u
    scratch.matrix(&u, 0 if root == NULL else p, padded(m))
    if root != NULL:
        fill_lower_product(root, cells.x, m, grid.n_threads, u)
        share_bandwidths(cells, u)
    out[0] = Cells(grid, Rows(m, cells.event, cells.weight, Strata(bounds, n_strata)), cells.x,
                   Points(cells.e, cells.h2, u, tolerance), cells.source)
    return 0


cdef int read_cells(Scratch scratch, const Cells *cells, Matrix values, Reading reading,
                    const double *weight, Matrix out) except -1 nogil:
    """Interpolate the cells' values to the sample's rows; a kept row takes its own."""
    cdef Py_ssize_t m = values.n_rows, width = table_width(m), p = cells.x.n_rows, i, j, k, own
    cdef Mark mark = scratch.top
    cdef double *table = scratch.zeros(cells.grid.n_cells * width)
    cdef double *line = scratch.doubles(p)
    for i in range(cells.rows.n):
        for k in range(m if cells.source[i] >= 0 else 0):
            table[cells.source[i] * width + k] = row(values, k)[i]
    collect(scratch, &cells.grid, table, m, reading, weight, out)
    for i in range(cells.rows.n):
        own = -1 - cells.source[i]
        if own < 0:
            continue
        if reading == SQUARES_OF_X:
            for j in range(p):
                for k in range(p):
                    out.data[j * p + k] += (
                        weight[own] * values.data[i] * (row(cells.x, j)[i] * row(cells.x, k)[i])
                    )
            continue
        for k in range(m if reading == VALUES else p):
            if reading == VALUES:
                row(out, k)[own] = row(values, k)[i]
                continue
            line[k] = values.data[i] * row(cells.x, k)[i] + row(values, k + 1)[i]
            if reading == LINES:
                row(out, k)[own] = line[k]
        for j in range(p if reading == SQUARES_OF_LINES else 0):
            for k in range(p):
                out.data[j * p + k] += weight[own] * (line[j] * line[k])
    scratch.top = mark
    return 0


cdef int add_slope_within_cells(Scratch scratch, const Cells *cells, const double *own,
                                double *slope) except -1 nogil:
    """The part that comes from x varying within the cells. `own` multiplies a cell's x x'."""
    cdef Py_ssize_t p = cells.x.n_rows, m = cells.rows.n, i
    cdef Mark mark = scratch.top
    cdef double *each = scratch.doubles(m)
    cdef double *whole = scratch.doubles(p * p)
    cdef double *between = scratch.doubles(p * p)
    for i in range(m):
        each[i] = own[i] / cells.rows.weight[i]
    read_cells(scratch, cells, Matrix(each, 1, 0), SQUARES_OF_X, cells.grid.rows.weight,
               Matrix(whole, p, p))
    fill_cross(scratch, cells.x, cells.x, own, m, cells.grid.n_threads, between)
    for i in range(p * p):
        slope[i] += whole[i] - between[i]
    scratch.top = mark
    return 0


cdef double mark_kept_rows(double *u2, const double *h2, Rows rows, double limit,
                           bint keeps_events, int n_threads) noexcept nogil:
    """Turn |u_i|^2 into the row's variance, or -1 if it stays a row. Returns the largest other."""
    cdef Py_ssize_t part, n = rows.n
    cdef double largest[MOST_PARTS]
    for part in prange(MOST_PARTS, num_threads=threads_for(n, n_threads), schedule="static"):
        largest[part] = mark_some(u2, h2, rows, n * part // MOST_PARTS,
                                  n * (part + 1) // MOST_PARTS, limit, keeps_events)
    for part in range(MOST_PARTS):
        largest[0] = max(largest[part], largest[0])
    return largest[0]


cdef double mark_some(double *u2, const double *h2, Rows rows, Py_ssize_t first, Py_ssize_t last,
                      double limit, bint keeps_events) noexcept nogil:
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(first, last):
        if u2[i] > limit or (keeps_events and rows.event[i]):
            u2[i] = -1.0
            continue
        if u2[i] > largest:
            largest = u2[i]
        if h2 != NULL:
            u2[i] += h2[i]
    return largest


cdef int fill_gehan_lines(Scratch scratch, const Cells *cells, Scheme scheme,
                          Matrix lines) except -1 nogil:
    """Gehan's influence term is a smooth function of the residual, so the cells' own will do.

    Parting each cell's events from its censored rows both ways counts their ties as a half.
    """
    cdef Py_ssize_t m = cells.rows.n, p = cells.x.n_rows, side, i, k
    cdef double *e = scratch.doubles(m)
    cdef double *term = scratch.doubles(m)
    cdef Matrix terms
    scratch.matrix(&terms, p, m)
    memset(lines.data, 0, lines.n_rows * lines.stride * sizeof(double))
    for side in range(-1, 2, 2):
        for i in range(m):
            e[i] = cells.points.e[i] + 4 * side * scheme.tolerance * cells.rows.event[i]
        fill_influence(scratch, e, cells.x, cells.rows, scheme, INFLUENCE, cells.grid.n_threads,
                       terms, term)
        for i in range(m):
            lines.data[i] += term[i] / 2
        for k in range(p):
            for i in range(m):
                row(lines, k + 1)[i] += (row(terms, k)[i] - term[i] * row(cells.x, k)[i]) / 2
    return 0
