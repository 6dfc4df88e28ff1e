/* Rows to grid cells and back. A row shares itself between the two bandwidth levels round its
 * own variance, and in each between three neighbouring cells by a quadratic B-spline. */

typedef struct {
    ptrdiff_t cell[2];
    double share[2][3];
} footprint;

/* False for a row that stays a row: off the grid, or marked by a negative variance. */
INLINE int locate(const aft_grid *grid, double inverse_floor, const aft_rows *rows, ptrdiff_t i,
                  footprint *out)
{
    const double e = rows->e[i];
    double variance = rows->variance[i];
    if (!(variance >= 0 && e >= grid->low && e <= grid->high)) return 0;
    double ratio = variance * inverse_floor;
    ratio = ratio > 1.0 ? ratio : 1.0;
    uint64_t bits;
    memcpy(&bits, &ratio, sizeof bits);
    const ptrdiff_t level = (ptrdiff_t)((bits - UINT64_C(0x3FF0000000000000)) >> grid->shift);
    const double upper = (ratio - grid->variance[level]) * grid->inverse_gap[level];
    for (int k = 0; k < 2; k++) {
        const double share = k ? upper : 1.0 - upper;
        const double position = (e - grid->low) * grid->inverse_width[level + k];
        const ptrdiff_t bin = (ptrdiff_t)position;
        const double t = position - (double)bin, half = 0.5 * share;
        out->cell[k] = grid->offset[level + k] + rows->event[i] * grid->n_bins[level + k] + bin;
        out->share[k][0] = half * (1.0 - t) * (1.0 - t);
        out->share[k][2] = half * t * t;
        out->share[k][1] = share - out->share[k][0] - out->share[k][2];
    }
    return 1;
}

INLINE void deposit_rows(const aft_grid *shared_grid, const aft_rows *shared_rows,
                         const double *values, const ptrdiff_t width, double *table,
                         uint8_t *kept_out)
{
    /* Local copies tell the compiler that the stores below cannot change them. */
    const aft_grid grid = *shared_grid;
    const aft_rows rows = *shared_rows;
    const double inverse_floor = 1.0 / grid.floor;
    for (ptrdiff_t i = 0; i < rows.n; i++) {
        footprint at;
        if (!locate(&grid, inverse_floor, &rows, i, &at)) {
            kept_out[i] = 1;
            continue;
        }
        for (ptrdiff_t j = 0; j < width; j += LANES) {
            const vec value = vload(values + i * width + j);
            for (int k = 0; k < 2; k++)
                for (int b = 0; b < 3; b++) {
                    double *cell = table + (at.cell[k] + b) * width + j;
                    vstore(cell, vfma(vset(at.share[k][b]), value, vload(cell)));
                }
        }
    }
}

/* Adds each row's `width` values, a multiple of AFT_PAD, to its cells. */
static void deposit(const aft_grid *grid, const aft_rows *rows, const double *values,
                    ptrdiff_t width, double *table, uint8_t *kept_out)
{
    if (width == AFT_PAD)
        deposit_rows(grid, rows, values, AFT_PAD, table, kept_out);
    else
        deposit_rows(grid, rows, values, width, table, kept_out);
}

/* Reads each row's values back from its cells; `width` is 1 or a multiple of AFT_PAD. */
static void collect(const aft_grid *shared_grid, const aft_rows *shared_rows, const double *table,
                    ptrdiff_t width, double *values_out)
{
    const aft_grid grid = *shared_grid;
    const aft_rows rows = *shared_rows;
    const double inverse_floor = 1.0 / grid.floor;
    for (ptrdiff_t i = 0; i < rows.n; i++) {
        footprint at;
        if (!locate(&grid, inverse_floor, &rows, i, &at)) {
            memset(values_out + i * width, 0, (size_t)width * sizeof(double));
        } else if (width == 1) {
            double sum[2] = {0.0, 0.0};
            for (int k = 0; k < 2; k++)
                for (int b = 0; b < 3; b++) sum[k] += at.share[k][b] * table[at.cell[k] + b];
            values_out[i] = sum[0] + sum[1];
        } else {
            for (ptrdiff_t j = 0; j < width; j += LANES) {
                vec sum = ZERO;
                for (int k = 0; k < 2; k++)
                    for (int b = 0; b < 3; b++)
                        sum = vfma(vset(at.share[k][b]), vload(table + (at.cell[k] + b) * width + j), sum);
                vstore(values_out + i * width + j, sum);
            }
        }
    }
}
