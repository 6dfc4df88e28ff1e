from .scratch cimport Scratch


cdef int fill_order_statistics(Scratch scratch, const double *values, Py_ssize_t n,
                               const Py_ssize_t *ranks, Py_ssize_t n_ranks,
                               double *out) except -1 nogil
