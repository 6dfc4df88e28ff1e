# Rows to grid cells and back; loops/cells.h says how a row is shared out.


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
        cdef Py_ssize_t s = stratum_of(self.bounds, first)
        grid[0] = aft_grid(self.windows[s, 0], self.windows[s, 1], self.floor, self.shift,
                           &self.levels[0, 0], &self.levels[1, 0], &self.levels[2, 0],
                           <const ptrdiff_t*> &self.offset[s, 0],
                           <const ptrdiff_t*> &self.n_bins[s, 0])
        rows[0] = aft_rows(&self.e[first], &self.variance[first], &self.event[first],
                           min(first + AFT_BLOCK, last, self.bounds[s + 1]) - first)
        return rows.n

    cdef void deposit_part(self, const double[:, ::1] x, const double *weight, Py_ssize_t first,
                           Py_ssize_t last, Py_ssize_t width, double *space,
                           uint8_t *kept) noexcept nogil:
        cdef double *values = space + self.n_cells * width
        cdef const double *column
        cdef aft_grid grid
        cdef aft_rows rows
        cdef Py_ssize_t i, k, n
        memset(space, 0, (self.n_cells + AFT_BLOCK) * width * sizeof(double))
        while first < last:
            n = self.next_block(first, last, &grid, &rows)
            for i in range(n):
                values[i * width] = weight[first + i]
            for k in range(x.shape[0]):
                column = &x[k, first]
                for i in range(n):
                    values[i * width + k + 1] = weight[first + i] * column[i]
            loops.deposit(&grid, &rows, values, width, space, kept + first)
            first += n

    def deposit(self, const double[:, ::1] x, const double[::1] weight):
        """Each cell's sum of weight * (1, x), as (n_cells, p + 1); and the rows left off."""
        cdef Py_ssize_t n = x.shape[1], width = round_up(x.shape[0] + 1, AFT_PAD)
        cdef Py_ssize_t size = (self.n_cells + AFT_BLOCK) * width, n_parts = 16, part, i
        while n_parts > 2 and n_parts * self.n_cells > n // 8:
            n_parts //= 2
        cdef Scratch scratch = Scratch(n_parts * size)
        cdef double *tables = scratch.data
        kept = np.zeros(n, np.uint8)
        cdef uint8_t[::1] kept_out = kept
        cdef int n_threads = min(threads_for(16.0 * n, self.n_threads), n_parts)
        cdef Py_ssize_t block, n_values = self.n_cells * width
        for part in prange(n_parts, nogil=True, num_threads=n_threads, schedule="dynamic"):
            self.deposit_part(x, &weight[0], n * part // n_parts, n * (part + 1) // n_parts,
                              width, tables + part * size, &kept_out[0])
        for block in prange(0, n_values, 2048, nogil=True, num_threads=n_threads):
            for part in range(1, n_parts):
                for i in range(block, min(block + 2048, n_values)):
                    tables[i] += tables[part * size + i]
        return scratch.matrix(self.n_cells, width)[:, :x.shape[0] + 1], kept.view(bool)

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

    def collect(self, cells, values, const double[:, ::1] x=None):
        """Interpolate the (m, len(cells)) `values` to the rows; rows left off get zero.

        With `x`, the values are a slope and p intercepts, and a row gets slope * x + intercept.
        """
        cdef Py_ssize_t m = len(values), n = self.e.shape[0], block
        cdef Py_ssize_t width = 1 if m == 1 else round_up(m, AFT_PAD)
        cdef int n_threads = threads_for(16.0 * n, self.n_threads)
        cdef Scratch table = Scratch(self.n_cells * width, True)
        cdef Scratch scratch = Scratch(n_threads * AFT_BLOCK * width)
        table.matrix(self.n_cells, width)[cells, :m] = values.T
        result = np.empty((m if x is None else m - 1, n))
        cdef double[:, ::1] out = result
        for block in prange(0, n, 2048, nogil=True, num_threads=n_threads, schedule="static"):
            self.collect_part(table.data, width, x, block, min(block + 2048, n),
                              scratch.data + threadid() * AFT_BLOCK * width, out)
        return result
