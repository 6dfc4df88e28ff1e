/* The vector inner loops. loops.c is compiled once for each instruction set. */
#ifndef AFT_LOOPS_H
#define AFT_LOOPS_H

#include <stddef.h>
#include <stdint.h>

#define AFT_PAD 8    /* padded arrays hold a multiple of this many doubles */
#define AFT_CUT 6.5  /* beyond it, 1 - Phi < 4.1e-11 and phi < 2.7e-10 */
#define AFT_BLOCK 256 /* rows that one call of a block loop may take */
#define AFT_TILE 256  /* partners that a row meets at a time */
#define AFT_TINY_VARIANCE 1e-30 /* a smaller r^2 counts as zero */

/* Rows sorted by the left ends of their intervals. Row i meets i < j < stop[i]. */
typedef struct {
    ptrdiff_t stride; /* the padded length of every array */
    ptrdiff_t n_axes; /* rows of u */
    const double *e, *h2, *u;
    const ptrdiff_t *stop;
    double tie;       /* K for rows with r = 0 and equal residuals */
    double tolerance; /* residuals this close are equal */
} aft_band;

/* The rows that one task owns, and its private sums over rows first, first + 1, ... */
typedef struct {
    ptrdiff_t first, last, stride; /* `first` is a multiple of AFT_PAD */
    double *sums;
} aft_task;

/* One stratum's cells: for each bandwidth level, a uniform grid over [low, high]. */
typedef struct {
    double low, high;
    double floor; /* the variance of level 0 */
    int shift;    /* a level is 2^shift steps of a double's bit pattern */
    const double *variance, *inverse_gap, *inverse_width;
    const ptrdiff_t *offset, *n_bins;
} aft_grid;

typedef struct {
    const double *e, *variance;
    const uint8_t *event;
    ptrdiff_t n;
} aft_rows;

typedef struct {
    const char *name;
    void (*normal)(const double *z, ptrdiff_t n, double *cdf_out, double *pdf_out);
    void (*combine)(const double *base, const double *coef, const double *x, ptrdiff_t stride,
                    ptrdiff_t p, ptrdiff_t n, double *out);
    void (*add_dots)(const double *v, const double *x, ptrdiff_t stride, ptrdiff_t p,
                     ptrdiff_t n, double *out, ptrdiff_t out_stride);
    void (*combine_picked)(const double *base, const double *coef, const double *x,
                           ptrdiff_t stride, const ptrdiff_t *pick, ptrdiff_t p, ptrdiff_t n,
                           double *out);
    void (*add_picked_dots)(const double *v, const double *x, ptrdiff_t stride,
                            const ptrdiff_t *pick, ptrdiff_t p, ptrdiff_t n, double *out);
    void (*multiply)(const double *a, const double *b, const double *base, ptrdiff_t n,
                     double *out);
    double (*gehan_pairs)(const aft_band *band, const aft_task *task, const double *weight,
                          const double *event_weight, const double *x, ptrdiff_t p,
                          double *pull_out);
    void (*product_pairs)(const aft_band *band, const aft_task *task, const double *vectors,
                          const ptrdiff_t counts[3]);
    void (*tile_pairs)(const aft_band *band, ptrdiff_t i, ptrdiff_t start, ptrdiff_t n,
                       double *ahead, double *behind, double *near, double *spread);
    void (*deposit)(const aft_grid *grid, const aft_rows *rows, const double *values,
                    ptrdiff_t width, double *table, uint8_t *kept_out);
    void (*collect)(const aft_grid *grid, const aft_rows *rows, const double *table,
                    ptrdiff_t width, double *values_out);
} aft_loops;

/* The builds that this CPU can run, best first; NULL past the last. */
const aft_loops *aft_build(int index);
int aft_has_openmp(void);
int aft_max_threads(void);

/* malloc, with huge pages for a large block where the system has them. */
void *aft_allocate(size_t n_bytes);

/* Small requests for scratch share a block, unless a sanitizer is to watch the end of each. */
#ifdef __SANITIZE_ADDRESS__
#define AFT_LEAST_ALLOCATION 0
#else
#define AFT_LEAST_ALLOCATION 32768
#endif

#endif
