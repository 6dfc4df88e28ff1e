cimport cython

from .scratch cimport Scratch
from .sort cimport Sorter
from .views cimport Rows


cdef struct Running:
    double weight, moment, square, failed, failed_moment


@cython.final
cdef class HuberizedLoss:
    cdef Scratch memory
    cdef object owners
    cdef Rows rows
    cdef Sorter sorter
    cdef Running *sums
    cdef double scale
    cdef readonly double exact

    cdef double evaluate(self, const double *e, double h, double *slope) noexcept nogil
    cdef double add_stratum(self, Py_ssize_t n, double h, double *slope) noexcept nogil
