cimport cython

from .loops cimport AFT_PAD
from .views cimport Matrix


cdef struct Block:
    Block *next
    char *start
    size_t size

cdef struct Mark:
    Block *block
    size_t used


@cython.final
cdef class Scratch:
    cdef Block head
    cdef Mark top

    cdef void *take(self, Py_ssize_t count, size_t size) except NULL nogil
    cdef double *doubles(self, Py_ssize_t count) except NULL nogil
    cdef double *zeros(self, Py_ssize_t count) except NULL nogil
    cdef Py_ssize_t *indices(self, Py_ssize_t count) except NULL nogil
    cdef void *copy(self, const void *values, size_t size) except NULL nogil
    cdef int matrix(self, Matrix *out, Py_ssize_t n_rows, Py_ssize_t stride) except -1 nogil


cdef inline Py_ssize_t round_up(Py_ssize_t n, Py_ssize_t step) noexcept nogil:
    return (n + step - 1) // step * step


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    # An odd number of cache lines stops a matrix's rows from sharing cache sets.
    return round_up(n, AFT_PAD) | AFT_PAD
