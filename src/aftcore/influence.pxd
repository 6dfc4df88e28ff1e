from .scratch cimport Scratch
from .sweep cimport Scheme
from .views cimport Matrix, Rows


cpdef enum Terms:
    INFLUENCE = 0
    CENTRED = 1  # x less its risk set's mean
    EXPOSURE = 2  # the sum over the row's time at risk of psi dLambda times that


cdef int fill_influence(Scratch scratch, const double *e, Matrix x, Rows rows, Scheme scheme,
                        Terms kind, int n_threads, Matrix out, double *factor) except -1 nogil
