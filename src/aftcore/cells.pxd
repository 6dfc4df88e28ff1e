from libc.stdint cimport uint8_t

from .grid cimport Grid, Reading
from .bin_layout cimport BinLayout
from .pairs cimport Points
from .scratch cimport Scratch
from .sweep cimport Scheme
from .views cimport Matrix, Rows


cdef struct Cells:
    # A smaller sample with nearly the same smoothed score: occupied cells, and rows kept.
    Grid grid
    Rows rows
    Matrix x
    Points points
    Py_ssize_t *source  # each one's cell in the grid, or -1 - its row in the sample


cdef int make_cells(Scratch scratch, Grid grid, const BinLayout *layout, const double *root,
                    const double *h2, double largest_variance, bint is_fine, double tolerance,
                    Cells *out) except -1 nogil
cdef int read_cells(Scratch scratch, const Cells *cells, Matrix values, Reading reading,
                    const double *weight, Matrix out) except -1 nogil
cdef int add_slope_within_cells(Scratch scratch, const Cells *cells, const double *own,
                                double *slope) except -1 nogil
cdef double mark_kept_rows(double *u2, const double *h2, Rows rows, double limit,
                           bint keeps_events, int n_threads) noexcept nogil
cdef int fill_gehan_lines(Scratch scratch, const Cells *cells, Scheme scheme,
                          Matrix lines) except -1 nogil
