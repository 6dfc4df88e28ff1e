from libc.math cimport M_PI, sqrt

from .loops cimport AFT_PAD, AFT_TINY_VARIANCE
from .scratch cimport Scratch, padded
from .sort cimport Sorter
from .views cimport Matrix, Strata


cdef struct Points:
    # r_ij^2 = |u_i - u_j|^2 + h2_i + h2_j
    const double *e
    const double *h2
    Matrix u
    double tolerance

cdef struct Overlaps:
    Py_ssize_t *order  # by left end
    Py_ssize_t *stop  # the i-th in that order meets i < j < stop[i]


cdef void fill_radii(Points points, Py_ssize_t first, Py_ssize_t n, double *out) noexcept nogil
cdef void overlap_stratum(const double *e, const double *radius, Py_ssize_t first, Py_ssize_t n,
                          Sorter sorter, Overlaps out) noexcept nogil
cdef int fill_overlaps(Scratch scratch, const double *e, const double *radius, Strata strata,
                       int n_threads, Overlaps out) except -1 nogil
cdef void gather_rows(Matrix source, const Py_ssize_t *order, Py_ssize_t n, Matrix target,
                      bint is_end) noexcept nogil


cdef inline Py_ssize_t band_stride(Py_ssize_t n) noexcept nogil:
    # A diagonal's last vector may reach past the last row.
    return padded(n + AFT_PAD)


cdef inline double own_density(double h2) noexcept nogil:
    """phi / r for a row with itself."""
    return 1 / sqrt(4 * M_PI * h2) if 2 * h2 > AFT_TINY_VARIANCE else 0.0
