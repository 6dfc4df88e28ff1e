/* Products with a p x n matrix whose rows lie `stride` apart. */

/* out = base + coef' x; a NULL base is zero. */
static void combine(const double *base, const double *coef, const double *x, ptrdiff_t stride,
                    ptrdiff_t p, ptrdiff_t n, double *out)
{
    ptrdiff_t i = 0;
    for (; i + 4 * LANES <= n; i += 4 * LANES) {
        vec sum[4];
        for (int v = 0; v < 4; v++) sum[v] = base ? vload(base + i + v * LANES) : ZERO;
        for (ptrdiff_t k = 0; k < p; k++) {
            vec c = vset(coef[k]);
            for (int v = 0; v < 4; v++)
                sum[v] = vfma(c, vload(x + k * stride + i + v * LANES), sum[v]);
        }
        for (int v = 0; v < 4; v++) vstore(out + i + v * LANES, sum[v]);
    }
    for (; i < n; i += LANES) {
        vec sum = base ? vload_some(base + i, n - i) : ZERO;
        for (ptrdiff_t k = 0; k < p; k++)
            sum = vfma(vset(coef[k]), vload_some(x + k * stride + i, n - i), sum);
        vstore_some(out + i, sum, n - i);
    }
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

INLINE void add_few_dots(const double *v, const double *x, ptrdiff_t stride, const int p,
                         ptrdiff_t n, double *out, ptrdiff_t out_stride)
{
    vec sum[6], odd[6]; /* two sums, so that one addition need not wait for the last */
    ptrdiff_t i = 0;
    for (int k = 0; k < p; k++) sum[k] = odd[k] = ZERO;
    for (; i + 2 * LANES <= n; i += 2 * LANES) {
        vec value = vload(v + i), next = vload(v + i + LANES);
        for (int k = 0; k < p; k++) {
            sum[k] = vfma(value, vload(x + k * stride + i), sum[k]);
            odd[k] = vfma(next, vload(x + k * stride + i + LANES), odd[k]);
        }
    }
    for (; i + LANES <= n; i += LANES) {
        vec value = vload(v + i);
        for (int k = 0; k < p; k++) sum[k] = vfma(value, vload(x + k * stride + i), sum[k]);
    }
    if (i < n) {
        vec value = vload_some(v + i, n - i);
        for (int k = 0; k < p; k++)
            sum[k] = vfma(value, vload_some(x + k * stride + i, n - i), sum[k]);
    }
    for (int k = 0; k < p; k++) out[k * out_stride] += vsum(vadd(sum[k], odd[k]));
}

/* out[k * out_stride] += v . x[k] */
static void add_dots(const double *v, const double *x, ptrdiff_t stride, ptrdiff_t p, ptrdiff_t n,
                     double *out, ptrdiff_t out_stride)
{
    for (; p >= 6; p -= 6, x += 6 * stride, out += 6 * out_stride)
        add_few_dots(v, x, stride, 6, n, out, out_stride);
    /* A constant count keeps the sums in registers. */
    switch (p) {
    case 5: add_few_dots(v, x, stride, 5, n, out, out_stride); break;
    case 4: add_few_dots(v, x, stride, 4, n, out, out_stride); break;
    case 3: add_few_dots(v, x, stride, 3, n, out, out_stride); break;
    case 2: add_few_dots(v, x, stride, 2, n, out, out_stride); break;
    case 1: add_few_dots(v, x, stride, 1, n, out, out_stride); break;
    }
}
