/* Rows to grid cells and back. A row shares itself between the two bandwidth levels round its
 * own variance, and in each between three neighbouring cells by a quadratic B-spline. */

#if defined(__GNUC__)
#define PREFETCH __builtin_prefetch
#else
#define PREFETCH(address) ((void)0)
#endif
#define ROWS_AHEAD 6

/* A block of rows. A row that stays a row has no share in any cell. */
typedef struct {
    int32_t cell[2][AFT_BLOCK + ROWS_AHEAD];
    ALIGNED double share[2][3][AFT_BLOCK];
} footprints;

static void locate(const aft_grid *shared_grid, const aft_rows *shared_rows, footprints *out)
{
    /* Local copies tell the compiler that the stores below cannot change them. */
    const aft_grid grid = *shared_grid;
    const aft_rows rows = *shared_rows;
    const double inverse_floor = 1.0 / grid.floor;
    ALIGNED double ratio[AFT_BLOCK], distance[AFT_BLOCK], position[2][AFT_BLOCK];
    ALIGNED int32_t first[2][AFT_BLOCK];
    /* A row stays a row if it is off the grid, or marked by a negative variance. */
    for (ptrdiff_t i = 0; i < rows.n; i += LANES) {
        const vec e = vload_some(rows.e + i, rows.n - i);
        const vec variance = vload_some(rows.variance + i, rows.n - i);
        vec is_on = vif_less(variance, ZERO, ZERO, ONE);
        is_on = vif_less(e, vset(grid.low), ZERO, vif_less(vset(grid.high), e, ZERO, is_on));
        /* A NaN fails every test, so this one is the other way round. */
        is_on = vkeep_if_less(vadd(vabs(e), variance), vset(HUGE_VAL), is_on);
        vstore(out->share[0][1] + i, is_on);
        vstore(ratio + i, vif_less(ZERO, is_on, vmax(vmul(variance, vset(inverse_floor)), ONE), ONE));
        vstore(distance + i, vkeep_if_less(ZERO, is_on, vsub(e, vset(grid.low))));
    }
    /* Only the look-ups by level go a row at a time. */
    for (ptrdiff_t i = 0; i < rows.n; i++) {
        uint64_t bits;
        memcpy(&bits, ratio + i, sizeof bits);
        const size_t level = (size_t)((bits - UINT64_C(0x3FF0000000000000)) >> grid.shift);
        out->share[1][1][i] = (ratio[i] - grid.variance[level]) * grid.inverse_gap[level];
        for (int k = 0; k < 2; k++) {
            position[k][i] = distance[i] * grid.inverse_width[level + k];
            first[k][i] = (int32_t)(grid.offset[level + k] + rows.event[i] * grid.n_bins[level + k]);
        }
    }
    for (int k = 0; k < 2; k++) {
        for (ptrdiff_t i = 0; i < rows.n; i++) {
            const int32_t bin = (int32_t)position[k][i];
            out->cell[k][i] = (first[k][i] + bin) * (int32_t)out->share[0][1][i];
            out->share[k][0][i] = position[k][i] - (double)bin;
        }
        for (ptrdiff_t i = rows.n; i < whole_vectors(rows.n); i++)
            out->share[k][0][i] = out->share[k][1][i] = 0.0;
    }
    for (ptrdiff_t i = 0; i < rows.n; i += LANES) {
        const vec upper = vload(out->share[1][1] + i);
        const vec lower = vsub(vload(out->share[0][1] + i), upper);
        for (int k = 0; k < 2; k++) {
            const vec whole = k ? upper : lower, half = vmul(vset(0.5), whole);
            const vec t = vload(out->share[k][0] + i), rest = vsub(ONE, t);
            const vec left = vmul(half, vmul(rest, rest)), right = vmul(half, vmul(t, t));
            vstore(out->share[k][0] + i, left);
            vstore(out->share[k][1] + i, vsub(vsub(whole, left), right));
            vstore(out->share[k][2] + i, right);
        }
    }
    for (int i = 0; i < ROWS_AHEAD; i++) out->cell[0][rows.n + i] = out->cell[1][rows.n + i] = 0;
}

/* A large table outgrows the cache, and rows come in no order. */
INLINE void fetch_ahead(const footprints *at, ptrdiff_t i, const double *table, ptrdiff_t width)
{
    for (int k = 0; k < 2; k++)
        for (int b = 0; b < 3; b++) PREFETCH(table + (at->cell[k][i + ROWS_AHEAD] + b) * width);
}

INLINE void deposit_rows(const footprints *at, ptrdiff_t n, const double *values,
                         const ptrdiff_t width, double *table)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        fetch_ahead(at, i, table, width);
        for (int k = 0; k < 2; k++) {
            double *cell = table + at->cell[k][i] * width;
            for (int b = 0; b < 3; b++, cell += width) {
                const vec share = vset(at->share[k][b][i]);
                for (ptrdiff_t j = 0; j < width; j += LANES)
                    vstore(cell + j, vfma(share, vload(values + i * width + j), vload(cell + j)));
            }
        }
    }
}

/* Adds each row's `width` values, a multiple of AFT_PAD, to its cells. */
static void deposit(const aft_grid *grid, const aft_rows *rows, const double *values,
                    ptrdiff_t width, double *table, uint8_t *kept_out)
{
    footprints at;
    locate(grid, rows, &at);
    for (ptrdiff_t i = 0; i < rows->n; i++)
        kept_out[i] = at.share[0][1][i] + at.share[1][1][i] == 0;
    if (width == AFT_PAD)
        deposit_rows(&at, rows->n, values, AFT_PAD, table);
    else
        deposit_rows(&at, rows->n, values, width, table);
}

INLINE void collect_rows(const footprints *at, ptrdiff_t n, const double *table,
                         const ptrdiff_t width, double *values_out)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        fetch_ahead(at, i, table, width);
        for (ptrdiff_t j = 0; j < width; j += LANES) {
            vec sum[2] = {ZERO, ZERO};
            for (int k = 0; k < 2; k++)
                for (int b = 0; b < 3; b++) {
                    const vec value = vload(table + (at->cell[k][i] + b) * width + j);
                    sum[k] = vfma(vset(at->share[k][b][i]), value, sum[k]);
                }
            vstore(values_out + i * width + j, vadd(sum[0], sum[1]));
        }
    }
}

/* Reads each row's values back from its cells; `width` is 1 or a multiple of AFT_PAD. */
static void collect(const aft_grid *grid, const aft_rows *rows, const double *table,
                    ptrdiff_t width, double *values_out)
{
    footprints at;
    const ptrdiff_t n = rows->n;
    locate(grid, rows, &at);
    if (width == AFT_PAD) {
        collect_rows(&at, n, table, AFT_PAD, values_out);
    } else if (width > 1) {
        collect_rows(&at, n, table, width, values_out);
    } else {
        for (ptrdiff_t i = 0; i < n; i++) {
            double sum[2] = {0.0, 0.0};
            for (int k = 0; k < 2; k++)
                for (int b = 0; b < 3; b++) sum[k] += at.share[k][b][i] * table[at.cell[k][i] + b];
            values_out[i] = sum[0] + sum[1];
        }
    }
}
