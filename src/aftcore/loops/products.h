/* Products of the band's matrices with vectors. */

/* K_ij for a row. Rows with r = 0 and equal residuals get band->tie both ways. */
INLINE void fill_ahead(const aft_band *band, pair_run *run, double *ahead)
{
    const ptrdiff_t n = run->n;
    const double *e = band->e + run->start;
    for (ptrdiff_t j = 0; j < n; j += LANES) vstore(ahead + j, vsub(ONE, vload(run->behind + j)));
    if (band->h2[run->i] > AFT_TINY_VARIANCE) return;
    const vec own = vset(band->e[run->i]), tie = vset(band->tie), tolerance = vset(band->tolerance);
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vec gap = vif_less(vset(AFT_TINY_VARIANCE), vload(run->r2 + j), vset(HUGE_VAL),
                           vabs(vsub(vload(e + j), own)));
        vstore(ahead + j, vif_less(tolerance, gap, vload(ahead + j), tie));
        vstore(run->behind + j, vif_less(tolerance, gap, vload(run->behind + j), tie));
    }
}

INLINE void add_row_products(const aft_band *band, const aft_task *task, const double *vectors,
                             const ptrdiff_t counts[3], pair_run *run)
{
    ALIGNED double ahead[TILE];
    double *to_own[3] = {ahead, run->behind, run->near}, *sums = task->sums;
    const double *to_partner[3] = {run->behind, ahead, run->near}, *v = vectors;
    const ptrdiff_t i = run->i, start = run->start, n = run->n;
    fill_ahead(band, run, ahead);
    for (int kind = 0; kind < 3; kind++) trim_row(run, to_own[kind]);
    for (int kind = 0; kind < 3; kind++) {
        if (counts[kind] == 0) continue;
        add_dots(to_own[kind], v + start, band->stride, counts[kind], n, sums + (i - task->first),
                 task->stride);
        for (ptrdiff_t k = 0; k < counts[kind]; k++, v += band->stride, sums += task->stride) {
            double *out = sums + (start - task->first);
            const vec own = vset(v[i]);
            for (ptrdiff_t j = 0; j < n; j += LANES)
                vstore(out + j, vfma(own, vload(to_partner[kind] + j), vload(out + j)));
        }
    }
}

/* Adds K v, K' v and (phi / r) v to the task's sums, for counts[0], [1] and [2] vectors v. */
static void product_pairs(const aft_band *band, const aft_task *task, const double *vectors,
                          const ptrdiff_t counts[3])
{
    pair_run run;
    for (ptrdiff_t first = task->first; first < task->last; first += GROUP) {
        const row_group group = group_at(band, task, first);
        for (ptrdiff_t tile = first; tile < group.reach; tile += TILE)
            for (ptrdiff_t i = first; i < group.last; i++)
                if (fill_row(band, i, tile, &run))
                    add_row_products(band, task, vectors, counts, &run);
    }
}

/* K_ij, K_ji, phi / r and, unless `spread` is NULL, phi r, for row i and n rows from `start`. */
static void tile_pairs(const aft_band *band, ptrdiff_t i, ptrdiff_t start, ptrdiff_t n,
                       double *ahead, double *behind, double *near, double *spread)
{
    pair_run run;
    run.i = i, run.start = start, run.n = n;
    fill_run(ROW, band, &run);
    if (spread) { /* Gehan's sums, in which tied rows with r = 0 cancel */
        for (ptrdiff_t j = 0; j < n; j += LANES) {
            vstore(ahead + j, vsub(ONE, vload(run.behind + j)));
            vstore(spread + j, vmul(vload(run.near + j), vload(run.r2 + j)));
        }
    } else {
        fill_ahead(band, &run, ahead);
    }
    for (ptrdiff_t j = 0; j < n; j += LANES) {
        vstore(behind + j, vload(run.behind + j));
        vstore(near + j, vload(run.near + j));
    }
}
