/* Gehan's sums over the band. A pair's score term is its value at K_ij = 1, which the caller gets
 * from running sums, less K_ji times the pair's weight. */

typedef struct {
    const double *weight, *event_weight, *x;
    ptrdiff_t p;
    double *term, *degree; /* the task's sums, from row `base` */
    ptrdiff_t base;
    double *pull;
} gehan_rows;

INLINE void add_to(double *sum, vec value) { vstore(sum, vadd(vload(sum), value)); }

/* Leaves g, the pair's weight times phi / r, in run->near. Returns the sum of g r^2. */
INLINE vec add_gehan_run(const int shape, const gehan_rows *rows, pair_run *run)
{
    const ptrdiff_t i = run->i, start = run->start, n = run->n;
    const double *weight = rows->weight + start, *event_weight = rows->event_weight + start;
    const double *own_weight = rows->weight + i, *own_event = rows->event_weight + i;
    double *term = rows->term + (start - rows->base), *degree = rows->degree + (start - rows->base);
    const vec fixed_weight = vset(*own_weight), fixed_event = vset(*own_event);
    vec own_term = ZERO, own_degree = ZERO, spread = ZERO;
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vec both =
            vfma(own_value(shape, own_event, j, fixed_event), vload(weight + j),
                 vmul(own_value(shape, own_weight, j, fixed_weight), vload(event_weight + j)));
        vec share = vmul(both, vload(run->behind + j)), g = vmul(both, vload(run->near + j));
        own_term = vadd(own_term, share);
        own_degree = vadd(own_degree, g);
        spread = vfma(g, vload(run->r2 + j), spread);
        add_to(term + j, share);
        add_to(degree + j, g);
        vstore(run->near + j, g);
        if (shape == DIAGONAL) vstore(run->behind + j, share);
    }
    if (shape == ROW) {
        term[i - start] -= vsum(own_term);
        degree[i - start] += vsum(own_degree);
    }
    return spread;
}

static double gehan_by_rows(const aft_band *band, const gehan_rows *rows, row_group group)
{
    pair_run run;
    vec spread = ZERO;
    for (ptrdiff_t tile = group.first; tile < group.reach; tile += TILE)
        for (ptrdiff_t i = group.first; i < group.last; i++) {
            if (!fill_row(band, i, tile, &run)) continue;
            trim_row(&run, run.behind);
            trim_row(&run, run.near);
            spread = vadd(spread, add_gehan_run(ROW, rows, &run));
            add_dots(run.near, rows->x + run.start, band->stride, rows->p, run.n, rows->pull + i,
                     band->stride);
        }
    return vsum(spread);
}

/* Where rows have only a few partners each, diagonals fill the vectors and rows would not. */
static double gehan_by_diagonals(const aft_band *band, const gehan_rows *rows, row_group group)
{
    pair_run run;
    ALIGNED double n_partners[GROUP];
    vec spread = ZERO;
    ptrdiff_t first = 0, last = group.last - group.first;
    for (ptrdiff_t k = 0; k < GROUP; k++)
        n_partners[k] =
            k < last ? (double)(band->stop[group.first + k] - group.first - k - 1) : 0.0;
    for (ptrdiff_t offset = 1; offset <= group.widest; offset++) {
        while (n_partners[first] < (double)offset) first++;
        while (n_partners[last - 1] < (double)offset) last--;
        const ptrdiff_t skipped = first / LANES * LANES, i = run.i = group.first + skipped;
        const ptrdiff_t n = run.n = whole_vectors(last - skipped);
        run.start = i + offset;
        fill_run(DIAGONAL, band, &run);
        for (ptrdiff_t j = 0; j < n; j += LANES) {
            const vec needed = vset((double)offset - 0.5), own = vload(n_partners + skipped + j);
            vstore(run.behind + j, vkeep_if_less(needed, own, vload(run.behind + j)));
            vstore(run.near + j, vkeep_if_less(needed, own, vload(run.near + j)));
        }
        spread = vadd(spread, add_gehan_run(DIAGONAL, rows, &run));
        for (ptrdiff_t k = 0; k < rows->p; k++) {
            double *pull = rows->pull + k * band->stride + i;
            multiply(run.near, rows->x + k * band->stride + run.start, pull, n, pull);
        }
        for (ptrdiff_t j = 0; j < n; j += LANES) {
            add_to(rows->term + (i - rows->base) + j, vsub(ZERO, vload(run.behind + j)));
            add_to(rows->degree + (i - rows->base) + j, vload(run.near + j));
        }
    }
    return vsum(spread);
}

/* Adds each row's score term and its sum of g to the task's two rows of sums, and its sum of
 * g x_j over j > i to pull_out. Returns the sum of g r^2. */
static double gehan_pairs(const aft_band *band, const aft_task *task, const double *weight,
                          const double *event_weight, const double *x, ptrdiff_t p,
                          double *pull_out)
{
    const gehan_rows rows = {
        weight, event_weight, x, p, task->sums, task->sums + task->stride, task->first, pull_out};
    double spread = 0.0;
    for (ptrdiff_t first = task->first; first < task->last; first += GROUP) {
        const row_group group = group_at(band, task, first);
        /* A row costs about as much as five vectors of pairs, and a diagonal half as much again. */
        const ptrdiff_t by_rows = group.n_pairs + 5 * LANES * GROUP;
        if (3 * group.widest * GROUP < 2 * by_rows)
            spread += gehan_by_diagonals(band, &rows, group);
        else
            spread += gehan_by_rows(band, &rows, group);
    }
    return spread;
}
