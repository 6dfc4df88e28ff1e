# Every matrix here is p by p, in rows. No output may be one of the inputs.

cdef void multiply(const double *a, const double *b, Py_ssize_t p, double *out) noexcept nogil
cdef void multiply_by_transpose(const double *a, const double *b, Py_ssize_t p,
                                double *out) noexcept nogil
cdef void apply(const double *a, const double *v, Py_ssize_t p, double *out) noexcept nogil
cdef double length(const double *v, Py_ssize_t p) noexcept nogil
cdef double dot(const double *a, const double *b, Py_ssize_t n) noexcept nogil
cdef double trace(const double *a, Py_ssize_t p) noexcept nogil
cdef bint lower_root(const double *cov, Py_ssize_t p, double *out) noexcept nogil
cdef void invert(const double *a, Py_ssize_t p, double *spare, double *out) noexcept nogil
cdef void congruence(const double *a, const double *cov, Py_ssize_t p, double *spare,
                     double *out) noexcept nogil
cdef array_of(const double *values, shape)
