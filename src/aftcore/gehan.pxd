from libc.stdint cimport uint8_t

from .overlaps cimport Points
from .loops cimport aft_band
from .score cimport Point
from .scratch cimport Scratch
from .views cimport Matrix, Rows, Strata


cdef struct GehanTable:
    # In the band's order. A pair's g is its weight times phi / r.
    double *weight
    double *failed  # weight * event
    Matrix x
    Matrix sums  # each row's score term, and its degree: the sum of g
    Matrix pull  # the sum of g x_j over later rows


cdef int take_gehan_table(Scratch scratch, Py_ssize_t p, Py_ssize_t stride,
                          GehanTable *out) except -1 nogil
cdef void start_gehan(GehanTable table, const uint8_t *event, const Py_ssize_t *order,
                      Py_ssize_t n) noexcept nogil
cdef double finish_gehan(const aft_band *band, Strata strata, GehanTable table) noexcept nogil
cdef int fill_gehan_by_strata(Scratch scratch, Points points, Matrix x, Rows rows, int n_threads,
                              Point *out, double *degree) except -1 nogil
