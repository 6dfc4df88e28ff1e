from .scratch cimport Scratch
from .views cimport Rows


cdef struct BinLayout:
    # It stays fixed near a solution, so that the score is smooth there.
    double *windows  # two ends for each stratum; an empty window leaves its stratum unbinned
    double *theta
    double spread  # of the residuals
    double floor  # the smallest bandwidth, squared
    double leverage_limit  # on |u_i|^2
    double n_pairs  # roughly, if nothing were binned
    double trace  # of the smoothing matrix
    bint exists

cdef struct Bandwidths:
    const double *u2  # |u_i|^2
    const double *h2  # or NULL
    double trace
    bint is_rounded


cdef bint has_cells(const BinLayout *layout, Py_ssize_t n_strata) noexcept nogil
cdef bint suits(const BinLayout *layout, const double *theta, Py_ssize_t p,
                double trace) noexcept nogil
cdef int make_layout(Scratch scratch, const double *e, Rows rows, Bandwidths bandwidths,
                     bint always, BinLayout *out) except -1 nogil
cdef bint widen_for_crowds(BinLayout *layout, Rows sample, Rows placed, const double *e,
                           const Py_ssize_t *source) noexcept nogil
