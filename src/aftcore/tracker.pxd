cimport cython

from .scratch cimport Scratch


@cython.final
cdef class CovarianceTracker:
    cdef Scratch memory
    cdef Py_ssize_t p
    cdef readonly double change, damping
    cdef double *current
    cdef double *standardiser
    cdef double ceiling  # of the trace
    cdef double *floor
    cdef double *move
    cdef double *last_move
    cdef double *trial
    cdef double *root
    cdef double *spare

    cdef bint collapsed(self) noexcept nogil
    cdef bint ran_away(self) noexcept nogil
    cdef void follow(self, const double *cov) noexcept nogil
    cdef bint move_towards(self, const double *cov, double share) noexcept nogil
