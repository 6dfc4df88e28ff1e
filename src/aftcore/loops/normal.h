/* The normal density and tail, to 4e-10 absolute. tools/fit_normal.py derives the coefficients. */

/* phi(z)^(1/32) as a polynomial in z^2 on [0, AFT_CUT]. */
static const double DENSITY_ROOT[6] = {
    0.97169158022656699, -0.015182680892956369, 0.00011861461900108821, -6.1774662942217317e-07,
    2.4054632639356692e-09, -6.883744699854286e-12};

/* (1 - Phi(z)) / phi(z) on [0, AFT_CUT], as a ratio of polynomials. */
static const double MILLS_ABOVE[4] = {
    1.2533141368544365, 0.74627564378360922, 0.21666330238516893, 0.024892076826891672};
static const double MILLS_BELOW[5] = {
    1, 1.3933263197163683, 0.78458681517021545, 0.21516286651634914, 0.024973537633312982};

/* Each step waits on the last, so several vectors go through the steps side by side. */
#define WAYS 4
#define EACH_WAY for (int v = 0; v < ways; v++)

INLINE void horner(const double *coef, const int n_terms, const int ways, const vec *x, vec *out)
{
    EACH_WAY out[v] = vset(coef[n_terms - 1]);
    for (int k = n_terms - 2; k >= 0; k--) EACH_WAY out[v] = vfma(out[v], x[v], vset(coef[k]));
}

/* Replaces each z by Phi(z), and multiplies each scale by phi(z). */
INLINE void normal_vectors(const int ways, double *z, double *scale)
{
    vec size[WAYS], square[WAYS], density[WAYS], above[WAYS], below[WAYS];
    EACH_WAY size[v] = vmin(vabs(vload(z + v * LANES)), vset(AFT_CUT));
    EACH_WAY square[v] = vmul(size[v], size[v]);
    horner(DENSITY_ROOT, 6, ways, square, density);
    horner(MILLS_ABOVE, 4, ways, size, above);
    horner(MILLS_BELOW, 5, ways, size, below);
    EACH_WAY above[v] = vdiv(above[v], below[v]);
    for (int k = 0; k < 5; k++) EACH_WAY density[v] = vmul(density[v], density[v]);
    EACH_WAY {
        vec kept = vkeep_if_less(size[v], vset(AFT_CUT), density[v]), tail = vmul(kept, above[v]);
        vstore(z + v * LANES, vif_negative(vload(z + v * LANES), tail, vsub(ONE, tail)));
        vstore(scale + v * LANES, vmul(kept, vload(scale + v * LANES)));
    }
}

/* The same for n values, a multiple of LANES. */
INLINE void normal_in_place(ptrdiff_t n, double *z, double *scale)
{
    ptrdiff_t j = 0;
    for (; j + WAYS * LANES <= n; j += WAYS * LANES) normal_vectors(WAYS, z + j, scale + j);
    for (; j < n; j += LANES) normal_vectors(1, z + j, scale + j);
}

static void normal(const double *z, ptrdiff_t n, double *cdf_out, double *pdf_out)
{
    const ptrdiff_t whole = n / LANES * LANES;
    double cdf[LANES], pdf[LANES];
    memcpy(cdf_out, z, (size_t)whole * sizeof(double));
    for (ptrdiff_t i = 0; i < whole; i++) pdf_out[i] = 1.0;
    normal_in_place(whole, cdf_out, pdf_out);
    vstore(cdf, vload_some(z + whole, n - whole));
    vstore(pdf, ONE);
    normal_vectors(1, cdf, pdf);
    vstore_some(cdf_out + whole, vload(cdf), n - whole);
    vstore_some(pdf_out + whole, vload(pdf), n - whole);
}
