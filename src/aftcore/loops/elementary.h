/* exp and log of up to AFT_BLOCK numbers, in place, to about one part in 1e16.
 *
 * The steps on bit patterns are plain loops, which compilers turn into vector ones. */

#define LOG_2_LEADING 0x1.62e42feep-1 /* so short that its multiples are exact */
#define LOG_2_REST 0x1.a39ef35793c76p-33
#define WHOLE 0x1.8p52 /* adding it rounds to a whole number, and leaves that in the last bits */

/* Powers are held within `limit` of zero, which must be at most 700. */
static void exponentials(double *values, ptrdiff_t n, double limit)
{
    static const double INVERSE_FACTORIALS[] = {
        1.0 / 479001600, 1.0 / 39916800, 1.0 / 3628800, 1.0 / 362880, 1.0 / 40320, 1.0 / 5040,
        1.0 / 720, 1.0 / 120, 1.0 / 24, 1.0 / 6, 1.0 / 2, 1, 1};
    ALIGNED double doublings[AFT_BLOCK], rest[AFT_BLOCK];
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        const vec power = vmin(vmax(vload_some(values + i, n - i), vset(-limit)), vset(limit));
        const vec shifted = vfma(power, vset(1 / (LOG_2_LEADING + LOG_2_REST)), vset(WHOLE));
        const vec whole = vsub(shifted, vset(WHOLE));
        const vec r = vfma(whole, vset(-LOG_2_REST), vfma(whole, vset(-LOG_2_LEADING), power));
        vec sum = vset(INVERSE_FACTORIALS[0]);
        for (int k = 1; k < 13; k++) sum = vfma(sum, r, vset(INVERSE_FACTORIALS[k]));
        vstore(doublings + i, shifted);
        vstore(rest + i, sum);
    }
    for (ptrdiff_t i = 0; i < n; i++) {
        uint64_t count, bits;
        memcpy(&count, doublings + i, sizeof count);
        memcpy(&bits, rest + i, sizeof bits);
        bits += count << 52;
        memcpy(values + i, &bits, sizeof bits);
    }
}

/* The numbers must be finite, and not negative. */
static void logarithms(double *values, ptrdiff_t n)
{
    const uint64_t one = UINT64_C(0x3FF0000000000000), root_half = UINT64_C(0x3FE6A09E667F3BCD);
    ALIGNED double exponent[AFT_BLOCK], fraction[AFT_BLOCK];
    for (ptrdiff_t i = 0; i < n; i++) { /* each is 2^exponent times a fraction near 1 */
        uint64_t bits;
        memcpy(&bits, values + i, sizeof bits);
        const uint64_t biased = (bits + (one - root_half)) >> 52;
        const uint64_t near_one = bits - (biased << 52) + one;
        const uint64_t in_last_bits = biased | UINT64_C(0x4338000000000000); /* those of WHOLE */
        memcpy(fraction + i, &near_one, sizeof near_one);
        memcpy(exponent + i, &in_last_bits, sizeof in_last_bits);
    }
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        const vec m = vload_some(fraction + i, n - i);
        const vec whole = vsub(vload_some(exponent + i, n - i), vset(WHOLE + 1023));
        const vec s = vdiv(vsub(m, ONE), vadd(m, ONE)), square = vmul(s, s);
        vec sum = vset(2.0 / 21); /* log m = 2 atanh s */
        for (int k = 19; k > 0; k -= 2) sum = vfma(sum, square, vset(2.0 / k));
        const vec small = vfma(whole, vset(LOG_2_REST), vmul(s, sum));
        const vec found = vfma(whole, vset(LOG_2_LEADING), small);
        vstore(fraction + i, vif_less(ZERO, vload_some(values + i, n - i), found, vset(-HUGE_VAL)));
    }
    memcpy(values, fraction, n * sizeof *values);
}
