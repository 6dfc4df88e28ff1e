from libc.math cimport pow, sqrt

from .scratch cimport Scratch
from .sort cimport Item, Sorter
from .views cimport Rows


cpdef enum Weighting:
    GEHAN = 0
    SURVIVAL_POWERS = 1  # S^rho (1 - S)^gamma
    MEAN_LIFE = 2
    GIVEN = 3  # psi is an array

cdef struct Scheme:
    Weighting kind
    double rho, gamma
    double damping  # added to the weight at risk in S
    double tolerance
    const double *given

cdef struct Ranked:
    # One stratum in rising order of residual. A tag is 2 * row + event.
    Py_ssize_t n
    Item *items
    double *weight
    double *at_risk
    double *psi
    double *term
    Sorter sorter


cdef int take_ranked(Scratch scratch, Py_ssize_t capacity, Ranked *out) except -1 nogil
cdef Scheme scheme_of(weighting, const double[::1] psi, double tolerance) except *
cdef Ranked rank_rows(Ranked ranked, const double *e, Rows rows, Py_ssize_t stratum,
                      double tolerance) noexcept nogil
cdef void sweep_down(Ranked ranked, Scheme scheme) noexcept nogil
cdef void sweep_up(Ranked ranked, Scheme scheme) noexcept nogil


cdef inline double share(double part, double whole) noexcept nogil:
    return part / whole if whole > 0 else 0.0


cdef inline double power(double base, double exponent) noexcept nogil:
    if exponent == 0:
        return 1.0
    if exponent == 1:
        return base
    return sqrt(base) if exponent == 0.5 else pow(base, exponent)
