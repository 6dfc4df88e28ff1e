from .overlaps cimport Points
from .score cimport Point
from .scratch cimport Scratch
from .views cimport Matrix, Rows


cpdef enum Flow:
    # What a product is needed for. Elsewhere its values are finite, and mean nothing.
    ANY = 0
    TO_EVENTS = 1  # only its values at the events
    FROM_EVENTS = 2  # its vectors are zero on censored rows
    AMONG_EVENTS = 3  # both


cdef class PairSums:
    cdef Scratch memory
    cdef Rows rows
    cdef int n_threads
    cdef readonly Py_ssize_t n_pairs
    cdef object owners

    cdef int arrange(self, Points points, Rows rows, int n_threads) except -1 nogil
    cdef int fill_gehan(self, Matrix x, Point *out, double *degree) except -1 nogil
    cdef int fill_products(self, Matrix vectors, const Py_ssize_t *counts, double tie, Flow flow,
                           Matrix out) except -1 nogil
