from .loops cimport aft_loops
from .views cimport Strata, largest_stratum

cdef const aft_loops *loops
cdef double waking_work  # the simple operations that repay waking a thread

cdef enum:
    SORTING_WORK = 16  # of those operations, for each row that is sorted or binned
    BLOCK_ROWS = 2048  # in one thread's turn at a pass over the rows

cdef int check_signals() except -1 nogil


cdef inline int threads_for(double work, int n_threads) noexcept nogil:
    return <int> max(1.0, min(<double> n_threads, work / waking_work))


cdef inline int threads_for_strata(Strata strata, int n_threads) noexcept nogil:
    # More threads than this would wait on the largest stratum, and each holds scratch for it.
    cdef Py_ssize_t n = strata.bounds[strata.count], largest = max(largest_stratum(strata), 1)
    return <int> max(1, min(threads_for(n * SORTING_WORK, n_threads), (n + largest - 1) // largest))
