from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint8_t


cdef extern from "loops/loops.h" nogil:
    enum:
        AFT_PAD
        AFT_BLOCK
        AFT_TILE
        AFT_LEAST_ALLOCATION
    const double AFT_CUT
    const double AFT_TINY_VARIANCE

    ctypedef struct aft_band:
        ptrdiff_t stride, n_axes
        const double *e
        const double *h2
        const double *u
        const ptrdiff_t *stop
        double tie, tolerance

    ctypedef struct aft_task:
        ptrdiff_t first, last, stride
        double *sums

    ctypedef struct aft_grid:
        double low, high, floor
        int shift
        const double *variance
        const double *inverse_gap
        const double *inverse_width
        const ptrdiff_t *offset
        const ptrdiff_t *n_bins

    ctypedef struct aft_rows:
        const double *e
        const double *variance
        const uint8_t *event
        ptrdiff_t n

    ctypedef struct aft_loops:
        const char *name
        void (*normal)(const double*, ptrdiff_t, double*, double*) noexcept nogil
        void (*combine)(const double*, const double*, const double*, ptrdiff_t, ptrdiff_t,
                        ptrdiff_t, double*) noexcept nogil
        void (*add_dots)(const double*, const double*, ptrdiff_t, ptrdiff_t, ptrdiff_t,
                         double*, ptrdiff_t) noexcept nogil
        void (*combine_picked)(const double*, const double*, const double*, ptrdiff_t,
                               const ptrdiff_t*, ptrdiff_t, ptrdiff_t, double*) noexcept nogil
        void (*add_picked_dots)(const double*, const double*, ptrdiff_t, const ptrdiff_t*,
                                ptrdiff_t, ptrdiff_t, double*) noexcept nogil
        void (*multiply)(const double*, const double*, const double*, ptrdiff_t,
                         double*) noexcept nogil
        double (*gehan_pairs)(const aft_band*, const aft_task*, const double*, const double*,
                              const double*, ptrdiff_t, double*) noexcept nogil
        void (*product_pairs)(const aft_band*, const aft_task*, const double*,
                              const ptrdiff_t*) noexcept nogil
        void (*tile_pairs)(const aft_band*, ptrdiff_t, ptrdiff_t, ptrdiff_t, double*, double*,
                           double*, double*) noexcept nogil
        void (*deposit)(const aft_grid*, const aft_rows*, const double*, ptrdiff_t, double*,
                        uint8_t*) noexcept nogil
        void (*collect)(const aft_grid*, const aft_rows*, const double*, ptrdiff_t,
                        double*) noexcept nogil

    const aft_loops *aft_build(int index)
    int aft_has_openmp()
    int aft_max_threads()
    void *aft_allocate(size_t n_bytes)
