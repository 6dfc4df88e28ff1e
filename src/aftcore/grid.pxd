from libc.stdint cimport uint8_t

from .loops cimport aft_grid
from .scratch cimport Scratch
from .views cimport Matrix, Rows


cdef struct Grid:
    # For each stratum and bandwidth level, n_bins cells for each kind of row.
    Rows rows
    const uint8_t *kind  # 0 censored, 1 event, 2 an entry, whose weight is negative
    Py_ssize_t n_kinds
    Matrix x
    const double *e
    const double *variance  # negative for a row that stays off the grid
    const double *windows
    aft_grid geometry  # its `offset` and `n_bins` run over every stratum's levels
    Py_ssize_t n_levels, n_cells
    int n_threads

cdef enum Reading:
    VALUES  # each row's values
    LINES  # slope * x + intercept, from a slope and p intercepts
    SQUARES_OF_X  # the sum of weight * value * x x'
    SQUARES_OF_LINES  # the sum of weight * line line'


cdef Py_ssize_t table_width(Py_ssize_t m) noexcept nogil
cdef double *deposit(Scratch scratch, const Grid *grid, uint8_t *kept) except NULL nogil
cdef int collect(Scratch scratch, const Grid *grid, const double *table, Py_ssize_t m,
                 Reading reading, const double *weight, Matrix out) except -1 nogil
