"""Rows to grid cells and back; loops/cells.h says how a row is shared out."""

from cython.parallel cimport prange, threadid
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint8_t
from libc.string cimport memset

from .dense cimport add_up_rows
from .loops cimport AFT_BLOCK, AFT_PAD, aft_grid, aft_rows
from .runtime cimport BLOCK_ROWS, SORTING_WORK, loops, threads_for
from .scratch cimport Scratch, round_up
from .views cimport Matrix, from_column, matrix_of, row, strata_of, stratum_of

import numpy as np

cdef enum:
    MOST_TABLES = 16  # that threads fill apart
    ROWS_FOR_A_CELL = 8  # with fewer, adding the tables up would cost more than filling them


cdef class Grid:
    """For each stratum and bandwidth level, cells over the stratum's window of residuals.

    `variance` is each row's, or negative to keep the row off the grid. `levels` is (3, L): the
    levels' variances over `floor`, the inverses of their gaps, and the inverse cell widths.
    `windows` is (n_strata, 2). `offset` and `n_bins` are (n_strata, L); each level has n_bins
    cells for censored rows and then n_bins for events.
    """

    cdef const double[::1] e, variance
    cdef const uint8_t[::1] event
    cdef const Py_ssize_t[::1] bounds
    cdef const double[:, ::1] levels, windows
    cdef const Py_ssize_t[:, ::1] offset, n_bins
    cdef double floor
    cdef int shift, n_threads
    cdef Py_ssize_t n_cells

    def __init__(self, e, variance, event, bounds, windows, levels, floor, shift, offset, n_bins,
                 n_threads):
        self.e, self.variance, self.event, self.bounds = e, variance, event, bounds
        self.windows, self.levels, self.floor, self.shift = windows, levels, floor, shift
        self.offset, self.n_bins, self.n_threads = offset, n_bins, n_threads
        self.n_cells = 2 * n_bins.sum()

    cdef inline Py_ssize_t next_block(self, Py_ssize_t first, Py_ssize_t last, aft_grid *grid,
                                      aft_rows *rows) noexcept nogil:
        """Describe the next rows from `first` that share a stratum; return how many."""
        cdef Py_ssize_t s = stratum_of(strata_of(self.bounds), first)
        grid[0] = aft_grid(self.windows[s, 0], self.windows[s, 1], self.floor, self.shift,
                           &self.levels[0, 0], &self.levels[1, 0], &self.levels[2, 0],
                           <const ptrdiff_t*> &self.offset[s, 0],
                           <const ptrdiff_t*> &self.n_bins[s, 0])
        rows[0] = aft_rows(&self.e[first], &self.variance[first], &self.event[first],
                           min(first + AFT_BLOCK, last, self.bounds[s + 1]) - first)
        return rows.n

    cdef void deposit_part(self, Matrix x, const double *weight, Py_ssize_t first,
                           Py_ssize_t last, Py_ssize_t width, double *values, double *table,
                           uint8_t *kept) noexcept nogil:
        cdef const double *column
        cdef aft_grid grid
        cdef aft_rows rows
        cdef Py_ssize_t i, k, n
        memset(table, 0, self.n_cells * width * sizeof(double))
        memset(values, 0, AFT_BLOCK * width * sizeof(double))
        while first < last:
            n = self.next_block(first, last, &grid, &rows)
            for i in range(n):
                values[i * width] = weight[first + i]
            for k in range(x.n_rows):
                column = row(x, k) + first
                for i in range(n):
                    values[i * width + k + 1] = weight[first + i] * column[i]
            loops.deposit(&grid, &rows, values, width, table, kept + first)
            first += n

    def deposit(self, const double[:, ::1] x, const double[::1] weight):
        """Each cell's sum of weight * (1, x), as (n_cells, p + 1); and the rows left off."""
        cdef Py_ssize_t n = x.shape[1], width = round_up(x.shape[0] + 1, AFT_PAD)
        cdef Py_ssize_t n_values = self.n_cells * width, n_parts = MOST_TABLES, part, block, i, k
        while n_parts > 2 and n_parts * self.n_cells > n // ROWS_FOR_A_CELL:
            n_parts //= 2
        cdef int n_threads = min(threads_for(n * SORTING_WORK, self.n_threads), n_parts)
        cdef Scratch scratch = Scratch()
        cdef Matrix tables, values, covariates = matrix_of(x)
        scratch.matrix(&tables, n_parts, n_values)
        scratch.matrix(&values, n_threads, AFT_BLOCK * width)
        sums, kept = np.empty((self.n_cells, x.shape[0] + 1)), np.zeros(n, np.uint8)
        cdef double[:, ::1] out = sums
        cdef uint8_t[::1] kept_out = kept
        with nogil:
            for part in prange(n_parts, num_threads=n_threads, schedule="dynamic"):
                self.deposit_part(covariates, &weight[0], n * part // n_parts,
                                  n * (part + 1) // n_parts, width, row(values, threadid()),
                                  row(tables, part), &kept_out[0])
            for block in prange(0, n_values, BLOCK_ROWS, num_threads=n_threads):
                add_up_rows(from_column(tables, block),
                            min(<Py_ssize_t> BLOCK_ROWS, n_values - block))
            for i in range(self.n_cells):
                for k in range(out.shape[1]):
                    out[i, k] = tables.data[i * width + k]
        return sums, kept.view(bool)

    cdef void collect_part(self, const double *table, Py_ssize_t width, const double[:, ::1] x,
                           Py_ssize_t first, Py_ssize_t last, double *values,
                           double[:, ::1] out) noexcept nogil:
        cdef aft_grid grid
        cdef aft_rows rows
        cdef Py_ssize_t i, k, n
        while first < last:
            n = self.next_block(first, last, &grid, &rows)
            loops.collect(&grid, &rows, table, width, values)
            for k in range(out.shape[0]):
                if x is None:
                    for i in range(n):
                        out[k, first + i] = values[i * width + k]
                else:
                    for i in range(n):
                        out[k, first + i] = (
                            values[i * width] * x[k, first + i] + values[i * width + k + 1]
                        )
            first += n

    def collect(self, const Py_ssize_t[::1] cells, const double[:, :] values,
                const double[:, ::1] x=None):
        """Interpolate the (m, len(cells)) `values` to the rows; rows left off get zero.

        With `x`, the values are a slope and p intercepts, and a row gets slope * x + intercept.
        """
        cdef Py_ssize_t m = values.shape[0], n = self.e.shape[0], block, i, k
        cdef Py_ssize_t width = 1 if m == 1 else round_up(m, AFT_PAD)
        cdef int n_threads = threads_for(n * SORTING_WORK, self.n_threads)
        cdef Scratch scratch = Scratch()
        cdef double *table = scratch.zeros(self.n_cells * width)
        cdef Matrix spaces
        scratch.matrix(&spaces, n_threads, AFT_BLOCK * width)
        for i in range(cells.shape[0]):
            for k in range(m):
                table[cells[i] * width + k] = values[k, i]
        result = np.empty((m if x is None else m - 1, n))
        cdef double[:, ::1] out = result
        for block in prange(0, n, BLOCK_ROWS, nogil=True, num_threads=n_threads, schedule="static"):
            self.collect_part(table, width, x, block, min(block + BLOCK_ROWS, n),
                              row(spaces, threadid()), out)
        return result
