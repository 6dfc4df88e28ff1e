/* The normal density and tail, to 3e-10 absolute, by multiplications and additions alone.
 * tools/fit_normal.py derives the coefficients. */

/* phi(z)^(1/16) as a polynomial in z^2 on [0, AFT_CUT]. */
static const double DENSITY_ROOT[8] = {
    0.94418452709118583,    -0.029505766467716049,   0.00046102759272740793,
    -4.8023646391485739e-06, 3.7516470040764957e-08, -2.3415171620968304e-10,
    1.1924180159530701e-12, -4.2346305220535996e-15};

/* (1 - Phi(z)) / phi(z) on [0, AFT_CUT]. */
static const double MILLS_RATIO[15] = {
    1.2533141365856013,      -0.99999989985335169,   0.62665481219821473,
    -0.33331334029122678,    0.15657180702804732,    -0.066409584329067989,
    0.025643278041994271,    -0.0089364117803747995, 0.0027329860687537481,
    -0.0007020330512268843,  0.00014360998707124256, -2.2008867707581277e-05,
    2.3377001547585549e-06,  -1.5186237357366504e-07, 4.5118253794860117e-09};

INLINE vec horner(const double *coef, int step, int n_terms, vec x)
{
    vec sum = vset(coef[step * (n_terms - 1)]);
    for (int k = n_terms - 2; k >= 0; k--) sum = vfma(sum, x, vset(coef[step * k]));
    return sum;
}

INLINE vec normal_cdf(vec z, vec *density_out)
{
    vec size = vmin(vabs(z), vset(AFT_CUT));
    vec square = vmul(size, size);
    vec density = horner(DENSITY_ROOT, 1, 8, square);
    for (int k = 0; k < 4; k++) density = vmul(density, density);
    density = vif_less(size, vset(AFT_CUT), density, ZERO);
    /* Even and odd terms apart: two short chains keep the pipeline full. */
    vec mills = vfma(horner(MILLS_RATIO + 1, 2, 7, square), size, horner(MILLS_RATIO, 2, 8, square));
    vec tail = vmul(density, mills);
    *density_out = density;
    return vif_less(z, ZERO, tail, vsub(ONE, tail));
}

static void normal(const double *z, ptrdiff_t n, double *cdf_out, double *pdf_out)
{
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        vec density;
        vstore_some(cdf_out + i, normal_cdf(vload_some(z + i, n - i), &density), n - i);
        vstore_some(pdf_out + i, density, n - i);
    }
}
