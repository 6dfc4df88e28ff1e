/* The normal density and tail, to 4e-10 absolute, or 1e-6 in single precision.
 *
 * A root of phi(z) is a polynomial in z^2 on [0, CUT], and (1 - Phi(z)) / phi(z) is a ratio of
 * polynomials in z. tools/fit_normal.py derives the coefficients. */

#if IS_SINGLE
enum { SQUARINGS_single = 3, MILLS_TERMS_single = 3 };
static const float DENSITY_ROOT_single[] = {
    0.891484400f, -0.0557175601f, 0.00174086679f, -3.61280010e-05f, 5.38876625e-07f,
    -4.79578566e-09f};
static const float MILLS_ABOVE_single[] = {1.25331449f, 0.539149716f, 0.101449378f};
static const float MILLS_BELOW_single[] = {1, 1.22807087f, 0.560722184f, 0.0996805804f};
#else
enum { SQUARINGS_double = 5, MILLS_TERMS_double = 4 };
static const double DENSITY_ROOT_double[] = {
    0.97169158022656699, -0.015182680892956369, 0.00011861461900108821, -6.1774662942217317e-07,
    2.4054632639356692e-09, -6.883744699854286e-12};
static const double MILLS_ABOVE_double[] = {
    1.2533141368544365, 0.74627564378360922, 0.21666330238516893, 0.024892076826891672};
static const double MILLS_BELOW_double[] = {
    1, 1.3933263197163683, 0.78458681517021545, 0.21516286651634914, 0.024973537633312982};
#endif

/* Each step waits on the last, so several vectors go through the steps side by side. */
#define EACH_WAY for (int v = 0; v < ways; v++)

INLINE void NAMED(horner)(const REAL *coef, const int n_terms, const int ways, const VEC *x,
                          VEC *out)
{
    EACH_WAY out[v] = V(set)(coef[n_terms - 1]);
    for (int k = n_terms - 2; k >= 0; k--) EACH_WAY out[v] = V(fma)(out[v], x[v], V(set)(coef[k]));
}

/* For up to AFT_GROUP vectors that lie `gap` apart: Phi(z) replaces z, and phi(z) scales `scale`. */
INLINE void NAMED(normal_vectors)(const int ways, REAL *z, REAL *scale, const ptrdiff_t gap)
{
    VEC size[AFT_GROUP], square[AFT_GROUP], density[AFT_GROUP], above[AFT_GROUP], below[AFT_GROUP];
    EACH_WAY size[v] = V(min)(V(abs)(V(load)(z + v * gap)), V(set)(CUT));
    EACH_WAY square[v] = V(mul)(size[v], size[v]);
    NAMED(horner)(NAMED(DENSITY_ROOT), 6, ways, square, density);
    NAMED(horner)(NAMED(MILLS_ABOVE), NAMED(MILLS_TERMS), ways, size, above);
    NAMED(horner)(NAMED(MILLS_BELOW), NAMED(MILLS_TERMS) + 1, ways, size, below);
    EACH_WAY above[v] = V(div)(above[v], below[v]);
    for (int k = 0; k < NAMED(SQUARINGS); k++) EACH_WAY density[v] = V(mul)(density[v], density[v]);
    EACH_WAY {
        const VEC kept = V(keep_if_less)(size[v], V(set)(CUT), density[v]);
        const VEC tail = V(mul)(kept, above[v]), rest = V(sub)(V(set)(1), tail);
        V(store)(z + v * gap, V(if_negative)(V(load)(z + v * gap), tail, rest));
        V(store)(scale + v * gap, V(mul)(kept, V(load)(scale + v * gap)));
    }
}

static void NAMED(normal)(const double *z, ptrdiff_t n, double *cdf_out, double *pdf_out)
{
    for (ptrdiff_t i = 0; i < n; i += WIDTH) {
        REAL cdf[WIDTH], pdf[WIDTH];
        for (int k = 0; k < WIDTH; k++) cdf[k] = i + k < n ? (REAL)z[i + k] : 0, pdf[k] = 1;
        NAMED(normal_vectors)(1, cdf, pdf, 0);
        for (int k = 0; k < WIDTH && i + k < n; k++)
            cdf_out[i + k] = cdf[k], pdf_out[i + k] = pdf[k];
    }
}
