/* The weights of pairs in the band. A group of rows meets one tile of partners at a time, so the
 * tile stays in the first-level cache; short loops over buffers keep the pipeline full. */

#define TILE AFT_TILE
#define GROUP 64

/* A run of pairs (i, j), j = start, start + 1, ... Along a row i is fixed; along a diagonal it
 * rises with j. */
typedef struct {
    ptrdiff_t i, start, n;       /* n is a multiple of LANES */
    ptrdiff_t from, to;          /* the partners j that a row really has */
    ALIGNED double behind[TILE]; /* K_ji */
    ALIGNED double near[TILE];   /* phi / r */
    ALIGNED double r2[TILE];
} pair_run;

enum { ROW, DIAGONAL };
static const double LANE_INDEX[8] = {0, 1, 2, 3, 4, 5, 6, 7};

INLINE ptrdiff_t smaller(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
INLINE ptrdiff_t larger(ptrdiff_t a, ptrdiff_t b) { return a > b ? a : b; }

/* Row i's value for the pairs at position j of the run; `fixed` is vset(*values). */
INLINE vec own_value(const int shape, const double *values, ptrdiff_t j, vec fixed)
{
    return shape == DIAGONAL ? vload(values + j) : fixed;
}

INLINE void add_distances(const int shape, const aft_band *band, const double *u, const int n_axes,
                          const int is_first, pair_run *run)
{
    const ptrdiff_t stride = band->stride, n = run->n;
    const double *own = u + run->i, *partner = u + run->start;
    const double *own_h2 = band->h2 + run->i, *partner_h2 = band->h2 + run->start;
    vec fixed[5], fixed_h2 = vset(*own_h2);
    for (int k = 0; k < n_axes; k++) fixed[k] = vset(own[k * stride]);
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vec r2 = is_first ? vadd(own_value(shape, own_h2, j, fixed_h2), vload(partner_h2 + j))
                          : vload(run->r2 + j);
        for (int k = 0; k < n_axes; k++) {
            vec gap = vsub(own_value(shape, own + k * stride, j, fixed[k]),
                           vload(partner + k * stride + j));
            r2 = vfma(gap, gap, r2);
        }
        vstore(run->r2 + j, r2);
    }
}

INLINE void fill_run(const int shape, const aft_band *band, pair_run *run)
{
    /* A constant number of axes keeps row i's coordinates in registers. */
    const ptrdiff_t n_first = band->n_axes ? (band->n_axes - 1) % 5 + 1 : 0, n = run->n;
    switch (n_first) {
    case 5: add_distances(shape, band, band->u, 5, 1, run); break;
    case 4: add_distances(shape, band, band->u, 4, 1, run); break;
    case 3: add_distances(shape, band, band->u, 3, 1, run); break;
    case 2: add_distances(shape, band, band->u, 2, 1, run); break;
    case 1: add_distances(shape, band, band->u, 1, 1, run); break;
    default: add_distances(shape, band, band->h2, 0, 1, run);
    }
    for (ptrdiff_t k = n_first; k < band->n_axes; k += 5)
        add_distances(shape, band, band->u + k * band->stride, 5, 0, run);

    const double *own = band->e + run->i, *partner = band->e + run->start;
    const vec fixed = vset(*own), tiny = vset(AFT_TINY_VARIANCE);
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vec r2 = vload(run->r2 + j), inverse = vrsqrt(vmax(r2, tiny));
        vstore(run->behind + j,
               vmul(vsub(own_value(shape, own, j, fixed), vload(partner + j)), inverse));
        vstore(run->near + j, vkeep_if_less(tiny, r2, inverse));
    }
    normal_in_place(n, run->behind, run->near);
}

/* Row i with its partners in the tile, widened to whole vectors; false if it has none there. */
INLINE int fill_row(const aft_band *band, ptrdiff_t i, ptrdiff_t tile, pair_run *run)
{
    run->from = larger(i + 1, tile);
    run->to = smaller(band->stop[i], tile + TILE);
    if (run->from >= run->to) return 0;
    run->i = i;
    run->start = run->from / LANES * LANES;
    run->n = whole_vectors(run->to - run->start);
    fill_run(ROW, band, run);
    return 1;
}

/* Zeroes the values of the pairs that widening added to a row. */
INLINE void trim_row(const pair_run *run, double *values)
{
    const vec index = vload(LANE_INDEX);
    double *last = values + run->n - LANES;
    vstore(values, vkeep_if_less(vset((double)(run->from - run->start - 1)), index, vload(values)));
    vstore(last, vkeep_if_less(index, vset((double)(run->to - run->start - run->n + LANES)),
                               vload(last)));
}

/* The rows that meet each tile together. */
typedef struct {
    ptrdiff_t first, last;
    ptrdiff_t reach, widest, n_pairs; /* the furthest stop, and the most partners of one row */
} row_group;

INLINE row_group group_at(const aft_band *band, const aft_task *task, ptrdiff_t first)
{
    row_group group = {first, smaller(first + GROUP, task->last), 0, 0, 0};
    for (ptrdiff_t i = first; i < group.last; i++) {
        group.reach = larger(band->stop[i], group.reach);
        group.widest = larger(band->stop[i] - i - 1, group.widest);
        group.n_pairs += band->stop[i] - i - 1;
    }
    return group;
}
