/* Sums over the band of pairs. A group of rows meets one tile of partners at a time, so the
 * tile stays in the first-level cache; short loops over buffers keep the pipeline full. */

#define TILE 256
#define GROUP 32

typedef struct {
    ptrdiff_t start, n; /* the partners, widened to whole vectors */
    ALIGNED double ahead[TILE];  /* K_ij */
    ALIGNED double behind[TILE]; /* K_ji */
    ALIGNED double near[TILE];   /* phi / r */
    ALIGNED double r2[TILE];
} pair_weights;

static const double LANE_INDEX[8] = {0, 1, 2, 3, 4, 5, 6, 7};

INLINE void keep_lanes(pair_weights *pairs, ptrdiff_t at, ptrdiff_t from, ptrdiff_t to)
{
    vec index = vadd(vload(LANE_INDEX), vset((double)(pairs->start + at)));
    vec keep = vif_less(index, vset((double)from), ZERO, vif_less(index, vset((double)to), ONE, ZERO));
    vstore(pairs->ahead + at, vmul(keep, vload(pairs->ahead + at)));
    vstore(pairs->behind + at, vmul(keep, vload(pairs->behind + at)));
    vstore(pairs->near + at, vmul(keep, vload(pairs->near + at)));
}

INLINE void add_distances(const double *u, ptrdiff_t stride, const int n_axes, ptrdiff_t i,
                          const double *base, vec offset, pair_weights *pairs)
{
    vec own[5];
    const double *partner = u + pairs->start;
    const ptrdiff_t n = pairs->n;
    for (int k = 0; k < n_axes; k++) own[k] = vset(u[k * stride + i]);
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vec r2 = vadd(offset, vload(base + j));
        for (int k = 0; k < n_axes; k++) {
            vec gap = vsub(vload(partner + k * stride + j), own[k]);
            r2 = vfma(gap, gap, r2);
        }
        vstore(pairs->r2 + j, r2);
    }
}

INLINE void fill_distances(const aft_band *band, ptrdiff_t i, pair_weights *pairs)
{
    const double *u = band->u, *base = band->h2 + pairs->start;
    ptrdiff_t left = band->n_axes, stride = band->stride;
    vec offset = vset(band->h2[i]);
    for (; left > 5; left -= 5, u += 5 * stride, base = pairs->r2, offset = ZERO)
        add_distances(u, stride, 5, i, base, offset, pairs);
    switch (left) {
    case 5: add_distances(u, stride, 5, i, base, offset, pairs); break;
    case 4: add_distances(u, stride, 4, i, base, offset, pairs); break;
    case 3: add_distances(u, stride, 3, i, base, offset, pairs); break;
    case 2: add_distances(u, stride, 2, i, base, offset, pairs); break;
    case 1: add_distances(u, stride, 1, i, base, offset, pairs); break;
    default: add_distances(u, stride, 0, i, base, offset, pairs);
    }
}

/* The weights of row i with its partners in the tile at `tile`; false if it has none there. */
INLINE int fill_weights(const aft_band *band, ptrdiff_t i, ptrdiff_t tile, const int with_ties,
                        pair_weights *pairs)
{
    ptrdiff_t from = i + 1 > tile ? i + 1 : tile;
    ptrdiff_t to = band->stop[i] < tile + TILE ? band->stop[i] : tile + TILE;
    if (from >= to) return 0;
    const ptrdiff_t start = pairs->start = from / LANES * LANES;
    const ptrdiff_t n = pairs->n = (to - start + LANES - 1) / LANES * LANES;
    const double *e = band->e + start;
    const vec own = vset(band->e[i]), tiny = vset(AFT_TINY_VARIANCE);

    fill_distances(band, i, pairs);
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vec r2 = vload(pairs->r2 + j), inverse = vrsqrt(vmax(r2, tiny));
        vstore(pairs->ahead + j, vmul(vsub(vload(e + j), own), inverse));
        vstore(pairs->near + j, vif_less(tiny, r2, inverse, ZERO));
    }
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vec density, cdf = normal_cdf(vload(pairs->ahead + j), &density);
        vstore(pairs->ahead + j, cdf);
        vstore(pairs->behind + j, vsub(ONE, cdf));
        vstore(pairs->near + j, vmul(density, vload(pairs->near + j)));
    }
    if (with_ties && band->h2[i] <= AFT_TINY_VARIANCE) {
        const vec tie = vset(band->tie), tolerance = vset(band->tolerance);
        for (ptrdiff_t j = 0; j < n; j += LANES) {
            vec gap = vif_less(tiny, vload(pairs->r2 + j), vset(HUGE_VAL), vabs(vsub(vload(e + j), own)));
            vstore(pairs->ahead + j, vif_less(tolerance, gap, vload(pairs->ahead + j), tie));
            vstore(pairs->behind + j, vif_less(tolerance, gap, vload(pairs->behind + j), tie));
        }
    }
    keep_lanes(pairs, 0, from, to);
    if (n > LANES) keep_lanes(pairs, n - LANES, from, to);
    return 1;
}

/* Runs the statement that follows for each row i of the task and each tile that it reaches. */
#define FOR_EACH_ROW_AND_TILE(band, task)                                                         \
    for (ptrdiff_t group = (task)->first; group < (task)->last; group += GROUP)                   \
        for (ptrdiff_t end = group + GROUP < (task)->last ? group + GROUP : (task)->last,         \
                       reach = furthest_stop(band, group, end), tile = group / LANES * LANES;     \
             tile < reach; tile += TILE)                                                          \
            for (ptrdiff_t i = group; i < end; i++)

INLINE ptrdiff_t furthest_stop(const aft_band *band, ptrdiff_t first, ptrdiff_t last)
{
    ptrdiff_t reach = 0;
    for (ptrdiff_t i = first; i < last; i++)
        if (band->stop[i] > reach) reach = band->stop[i];
    return reach;
}

/* With g the pair's weight times phi / r: adds each row's score term and its sum of g to the
 * task's two rows of sums, and the sum of g x_j over j > i to pull_out. Returns sum g r^2. */
static double gehan_pairs(const aft_band *band, const aft_task *task, const double *weight,
                          const double *event_weight, const double *x, ptrdiff_t p,
                          double *pull_out)
{
    pair_weights pairs;
    vec spread = ZERO;
    FOR_EACH_ROW_AND_TILE(band, task) {
        if (!fill_weights(band, i, tile, 0, &pairs)) continue;
        const ptrdiff_t start = pairs.start, n = pairs.n;
        double *score = task->sums + (start - task->base), *degree = score + task->stride;
        const vec own_weight = vset(weight[i]), own_event = vset(event_weight[i]);
        vec own_score = ZERO, own_degree = ZERO;
        for (ptrdiff_t j = 0; j < n; j += LANES) {
            vec forward = vmul(own_event, vload(weight + start + j));
            vec backward = vmul(own_weight, vload(event_weight + start + j));
            vec term = vsub(vmul(forward, vload(pairs.ahead + j)), vmul(backward, vload(pairs.behind + j)));
            vec g = vmul(vadd(forward, backward), vload(pairs.near + j));
            own_score = vadd(own_score, term);
            own_degree = vadd(own_degree, g);
            spread = vfma(g, vload(pairs.r2 + j), spread);
            vstore(score + j, vsub(vload(score + j), term));
            vstore(degree + j, vadd(vload(degree + j), g));
            vstore(pairs.near + j, g);
        }
        score[i - start] += vsum(own_score);
        degree[i - start] += vsum(own_degree);
        add_dots(pairs.near, x + start, band->stride, p, n, pull_out + i, band->stride);
    }
    return vsum(spread);
}

/* Adds K v, K' v and (phi / r) v to the task's sums, for counts[0], [1] and [2] vectors v. */
static void product_pairs(const aft_band *band, const aft_task *task, const double *vectors,
                          const ptrdiff_t counts[3])
{
    pair_weights pairs;
    const double *to_own[3] = {pairs.ahead, pairs.behind, pairs.near};
    const double *to_partner[3] = {pairs.behind, pairs.ahead, pairs.near};
    FOR_EACH_ROW_AND_TILE(band, task) {
        if (!fill_weights(band, i, tile, 1, &pairs)) continue;
        const ptrdiff_t start = pairs.start, n = pairs.n;
        const double *v = vectors;
        double *sums = task->sums;
        for (int kind = 0; kind < 3; kind++) {
            double *own_sums = sums + (i - task->base);
            const double *first = v, *kernel = to_partner[kind];
            for (ptrdiff_t k = 0; k < counts[kind]; k++, v += band->stride, sums += task->stride) {
                double *out = sums + (start - task->base);
                const vec own = vset(v[i]);
                for (ptrdiff_t j = 0; j < n; j += LANES)
                    vstore(out + j, vfma(own, vload(kernel + j), vload(out + j)));
            }
            add_dots(to_own[kind], first + start, band->stride, counts[kind], n, own_sums, task->stride);
        }
    }
}
