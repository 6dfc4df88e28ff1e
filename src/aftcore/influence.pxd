from .scratch cimport Scratch
from .sweep cimport Scheme
from .views cimport Matrix, Rows


cdef int fill_influence(Scratch scratch, const double *e, Matrix x, Rows rows, Scheme scheme,
                        bint centred, int n_threads, Matrix out, double *term) except -1 nogil
