# The choice of vector loops, and helpers for threads and aligned memory.

cdef const aft_loops *loops = aft_build(0)

HAS_OPENMP = bool(aft_has_openmp())
CUT = AFT_CUT


def builds():
    """The names of the vector builds that this CPU can run, best first."""
    names = []
    while aft_build(len(names)) != NULL:
        names.append(aft_build(len(names)).name.decode())
    return names


def current_build():
    return loops.name.decode()


def use_build(name):
    """Switch to another build, for tests and benchmarks."""
    global loops
    loops = aft_build(builds().index(name))


def openmp_threads():
    return aft_max_threads()


def normal(const double[::1] z):
    """Phi(z) and phi(z), as the pairwise loops compute them."""
    cdf, pdf = np.empty(z.shape[0]), np.empty(z.shape[0])
    cdef double[::1] cdf_out = cdf, pdf_out = pdf
    loops.normal(&z[0], z.shape[0], &cdf_out[0], &pdf_out[0])
    return cdf, pdf


cdef inline int threads_for(double work, int n_threads) noexcept nogil:
    # Waking a thread costs about as much as this many simple operations.
    return <int> max(1.0, min(<double> n_threads, work / 16384))


cdef inline Py_ssize_t round_up(Py_ssize_t n, Py_ssize_t step) noexcept nogil:
    return (n + step - 1) // step * step


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    # An odd number of cache lines stops a matrix's rows from sharing cache sets.
    return round_up(n, AFT_PAD) | AFT_PAD


cdef class Scratch:
    """Memory that starts on a cache line."""

    cdef object owner
    cdef Py_ssize_t skipped
    cdef double *data

    def __cinit__(self, Py_ssize_t n_doubles, bint zeroed=False):
        self.owner = (np.zeros if zeroed else np.empty)(n_doubles + AFT_PAD)
        cdef double[::1] view = self.owner
        self.skipped = (-<uintptr_t> &view[0]) % 64 // sizeof(double)
        self.data = &view[0] + self.skipped

    cdef matrix(self, Py_ssize_t n_rows, Py_ssize_t n_columns):
        flat = self.owner[self.skipped:self.skipped + n_rows * n_columns]
        return flat.reshape(n_rows, n_columns)


cdef Py_ssize_t stratum_of(const Py_ssize_t[::1] bounds, Py_ssize_t row) noexcept nogil:
    cdef Py_ssize_t low = 0, high = bounds.shape[0] - 1, middle
    while high - low > 1:
        middle = (low + high) // 2
        if bounds[middle] <= row:
            low = middle
        else:
            high = middle
    return low
