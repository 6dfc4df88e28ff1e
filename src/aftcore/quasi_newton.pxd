from .scratch cimport Scratch
from .views cimport Matrix


cdef struct History:
    Matrix steps, changes, free_changes  # of the point, of the gradient, and its free part
    Py_ssize_t size, count
    double scale  # of the inverse Hessian, in directions that no step has taken


cdef int take_history(Scratch scratch, Py_ssize_t size, double scale, History *out) except -1 nogil
cdef void remember(History *history, const double *old_point, const double *new_point,
                   const double *old_gradient, const double *new_gradient) noexcept nogil
cdef void fill_direction(History *history, const double *gradient, const double *is_free,
                         double *out) noexcept nogil
