/* Products with a p x n matrix whose rows lie `stride` apart. */

/* Where row k starts, of those in `pick`, or of all if that is NULL. */
#define ROW(k) (x + (pick ? pick[k] : (k)) * stride)

INLINE void combine_rows(const double *base, const double *coef, const double *x, ptrdiff_t stride,
                         const ptrdiff_t *pick, ptrdiff_t p, ptrdiff_t n, double *out)
{
    ptrdiff_t i = 0;
    for (; i + 4 * LANES <= n; i += 4 * LANES) {
        vec sum[4];
        for (int v = 0; v < 4; v++) sum[v] = base ? vload(base + i + v * LANES) : ZERO;
        for (ptrdiff_t k = 0; k < p; k++) {
            vec c = vset(coef[k]);
            for (int v = 0; v < 4; v++)
                sum[v] = vfma(c, vload(ROW(k) + i + v * LANES), sum[v]);
        }
        for (int v = 0; v < 4; v++) vstore(out + i + v * LANES, sum[v]);
    }
    for (; i < n; i += LANES) {
        vec sum = base ? vload_some(base + i, n - i) : ZERO;
        for (ptrdiff_t k = 0; k < p; k++)
            sum = vfma(vset(coef[k]), vload_some(ROW(k) + i, n - i), sum);
        vstore_some(out + i, sum, n - i);
    }
}

/* out = base + coef' x; a NULL base is zero. */
static void combine(const double *base, const double *coef, const double *x, ptrdiff_t stride,
                    ptrdiff_t p, ptrdiff_t n, double *out)
{
    combine_rows(base, coef, x, stride, NULL, p, n, out);
}

static void combine_picked(const double *base, const double *coef, const double *x,
                           ptrdiff_t stride, const ptrdiff_t *pick, ptrdiff_t p, ptrdiff_t n,
                           double *out)
{
    if (pick) combine_rows(base, coef, x, stride, pick, p, n, out);
}

/* out = a * b + base; a NULL base is zero. */
static void multiply(const double *a, const double *b, const double *base, ptrdiff_t n, double *out)
{
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        vstore(out + i, vfma(vload(a + i), vload(b + i), base ? vload(base + i) : ZERO));
    if (i < n) {
        vec rest = base ? vload_some(base + i, n - i) : ZERO;
        vstore_some(out + i, vfma(vload_some(a + i, n - i), vload_some(b + i, n - i), rest), n - i);
    }
}

INLINE void add_few_dots(const double *v, const double *x, ptrdiff_t stride, const ptrdiff_t *pick,
                         const int p, ptrdiff_t n, double *out, ptrdiff_t out_stride)
{
    vec sum[6], odd[6]; /* two sums, so that one addition need not wait for the last */
    ptrdiff_t i = 0;
    for (int k = 0; k < p; k++) sum[k] = odd[k] = ZERO;
    for (; i + 2 * LANES <= n; i += 2 * LANES) {
        vec value = vload(v + i), next = vload(v + i + LANES);
        for (int k = 0; k < p; k++) {
            sum[k] = vfma(value, vload(ROW(k) + i), sum[k]);
            odd[k] = vfma(next, vload(ROW(k) + i + LANES), odd[k]);
        }
    }
    for (; i + LANES <= n; i += LANES) {
        vec value = vload(v + i);
        for (int k = 0; k < p; k++) sum[k] = vfma(value, vload(ROW(k) + i), sum[k]);
    }
    if (i < n) {
        vec value = vload_some(v + i, n - i);
        for (int k = 0; k < p; k++)
            sum[k] = vfma(value, vload_some(ROW(k) + i, n - i), sum[k]);
    }
    for (int k = 0; k < p; k++) out[k * out_stride] += vsum(vadd(sum[k], odd[k]));
}

/* out[k * out_stride] += v . x[k] */
static void add_dots(const double *v, const double *x, ptrdiff_t stride, ptrdiff_t p, ptrdiff_t n,
                     double *out, ptrdiff_t out_stride)
{
    for (; p >= 6; p -= 6, x += 6 * stride, out += 6 * out_stride)
        add_few_dots(v, x, stride, NULL, 6, n, out, out_stride);
    /* A constant count keeps the sums in registers. */
    switch (p) {
    case 5: add_few_dots(v, x, stride, NULL, 5, n, out, out_stride); break;
    case 4: add_few_dots(v, x, stride, NULL, 4, n, out, out_stride); break;
    case 3: add_few_dots(v, x, stride, NULL, 3, n, out, out_stride); break;
    case 2: add_few_dots(v, x, stride, NULL, 2, n, out, out_stride); break;
    case 1: add_few_dots(v, x, stride, NULL, 1, n, out, out_stride); break;
    }
}

static void add_picked_dots(const double *v, const double *x, ptrdiff_t stride,
                            const ptrdiff_t *pick, ptrdiff_t p, ptrdiff_t n, double *out)
{
    if (!pick) return;
    for (; p >= 4; p -= 4, pick += 4, out += 4) add_few_dots(v, x, stride, pick, 4, n, out, 1);
    for (; p > 0; p--, pick++, out++) add_few_dots(v, x, stride, pick, 1, n, out, 1);
}
