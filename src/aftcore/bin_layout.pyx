"""Which strata are binned into cells, and where the cells lie."""

from libc.math cimport fabs, sqrt

from .loops cimport AFT_CUT
from .order cimport fill_order_statistics
from .views cimport stratum_size

cdef enum:
    # Few rows are at risk at the largest residuals, so each counts for much and stays a row.
    KEPT_BELOW = 8
    KEPT_ABOVE = 64
    LEAST_ROWS = 200  # a smaller stratum would be mostly kept rows
SMALLEST_STRATUM = LEAST_ROWS

cdef double WINDOW_SPREADS = 10  # further from the median, rows are too sparse to share cells
cdef double NORMAL_IQR = 1.349
# A layout lasts while its windows still hold the residuals, and its cells suit the bandwidths.
cdef double SPREADS_MOVED = 0.25, TRACE_RATIO = 2
# A row has high leverage at three times the typical |u|. It may still join a cell while its
# bandwidth is a small share of the residuals' spread, over which their density is flat.
cdef double HEAVY_RATIO = 9, HARMLESS_BANDWIDTH = 0.05
cdef double FLOOR_SHARE = 0.36  # of the typical |u|^2: 0.6 in bandwidth, below which few rows lie
cdef double LEAST_TYPICAL = 1e-4  # of the mean |u|^2, where heavy rows hold all of it
cdef double TINY_SPREAD = 1e-12  # for residuals that are all alike
cdef double ROUND_OFF = 1e-9  # quartiles that are relatively so close are one value

cdef double CROWD = 8  # times sqrt(n): the pairs of so many close rows cost more than all the cells

cdef double DENSITY_OF_GAPS = 0.28  # at zero, of the difference of two standard normal residuals
cdef double CELLS_FOR_A_FLOOR = 4  # in one floor's width: two kinds of row, on levels that halve
cdef double FINE_CELLS = 8  # times as many, for rounded times
# Rough costs, in pairs of rows.
cdef double COST_OF_GRID = 150000, COST_OF_CELL = 60
cdef double COST_OF_BINNED_ROW = 15, COST_OF_SORTED_ROW = 60


cdef bint has_cells(const BinLayout *layout, Py_ssize_t n_strata) noexcept nogil:
    cdef Py_ssize_t s
    for s in range(n_strata if layout.exists else 0):
        if layout.windows[2 * s + 1] >= layout.windows[2 * s]:
            return True
    return False


cdef bint suits(const BinLayout *layout, const double *theta, Py_ssize_t p,
                double trace) noexcept nogil:
    cdef double moved = 0
    cdef Py_ssize_t k
    if not (layout.exists and trace / TRACE_RATIO <= layout.trace <= TRACE_RATIO * trace):
        return False
    for k in range(p):
        moved += (theta[k] - layout.theta[k]) ** 2
    return sqrt(moved) < SPREADS_MOVED * layout.spread


cdef bint widen_for_crowds(BinLayout *layout, Rows sample, Rows placed, const double *e,
                           const Py_ssize_t *source) noexcept nogil:
    """Move out each edge that has a crowd of rows just beyond it, and say if any was moved.

    With discrete columns and one end of follow-up, the censored residuals are a few huge ties.
    The last three arguments are as in Cells.
    """
    cdef Py_ssize_t s, i, side, n
    cdef double outwards
    cdef double *window
    cdef bint has_moved = False
    for s in range(sample.strata.count):
        window = layout.windows + 2 * s
        for side in range(2 if window[1] >= window[0] else 0):
            n, outwards = 0, layout.spread if side else -layout.spread
            for i in range(placed.strata.bounds[s], placed.strata.bounds[s + 1]):
                n += source[i] < 0 and 0 < (e[i] - window[side]) / outwards <= 1
            if n > CROWD * sqrt(stratum_size(sample.strata, s)):
                window[side], has_moved = window[side] + outwards, True
    return has_moved


cdef double typical_u2(Bandwidths bandwidths, Rows rows) noexcept nogil:
    """The mean of |u_i|^2, which a few rows of huge leverage do not rule."""
    cdef double heavy = 0, total = 0, mean = bandwidths.trace
    cdef Py_ssize_t i
    for i in range(rows.n):
        total += fabs(rows.weight[i])
        if bandwidths.u2[i] > HEAVY_RATIO * mean:
            heavy += fabs(rows.weight[i]) * bandwidths.u2[i]
    return max(mean - heavy / total, LEAST_TYPICAL * mean)


cdef double place_window(Scratch scratch, const double *e, Py_ssize_t n,
                         double *window) except -1 nogil:
    """Returns the residuals' robust spread."""
    cdef Py_ssize_t i
    cdef Py_ssize_t ranks[7]
    cdef double at[7]
    ranks[:] = [(n - 1) // 4, (n - 1) // 2, (3 * n - 1) // 4, KEPT_BELOW - 1, KEPT_BELOW,
                n - KEPT_ABOVE - 1, n - KEPT_ABOVE]
    fill_order_statistics(scratch, e, n, ranks, 7, at)
    cdef double median = at[1], spread = (at[2] - at[0]) / NORMAL_IQR
    if not at[2] - at[0] > ROUND_OFF * max(fabs(at[0]), fabs(at[2])):
        spread = 0
        for i in range(n):
            spread += fabs(e[i] - median) / n
    # Halfway between two rows, so that round-off cannot move either across the edge.
    window[0] = max((at[3] + at[4]) / 2, median - WINDOW_SPREADS * spread)
    window[1] = min((at[5] + at[6]) / 2, median + WINDOW_SPREADS * spread)
    return spread if spread >= 0 else 0.0


cdef int make_layout(Scratch scratch, const double *e, Rows rows, Bandwidths bandwidths,
                     bint always, BinLayout *out) except -1 nogil:
    """Bin each large stratum: `always`, or where that is cheaper. The caller sets `theta`."""
    cdef Py_ssize_t s, i, n, n_large = 0
    cdef double spread = 0, lengths = 0, least_h2 = 0, mean_h2 = 0
    cdef double *window
    for s in range(rows.strata.count):
        n, window = stratum_size(rows.strata, s), out.windows + 2 * s
        window[0], window[1] = 0.0, -1.0
        if n >= LEAST_ROWS:
            spread += n * place_window(scratch, e + rows.strata.bounds[s], n, window)
            n_large, lengths = n_large + n, lengths + max(window[1] - window[0], 0.0)
    if bandwidths.h2 != NULL:
        least_h2 = bandwidths.h2[0]
        for i in range(rows.n):
            least_h2, mean_h2 = min(bandwidths.h2[i], least_h2), mean_h2 + bandwidths.h2[i]
    cdef double typical = typical_u2(bandwidths, rows)
    out.spread, out.trace, out.exists = max(spread / n_large, TINY_SPREAD), bandwidths.trace, True
    out.floor = max(FLOOR_SHARE * typical + least_h2, (lengths / n_large) ** 2, TINY_SPREAD ** 2)
    out.leverage_limit = max(HEAVY_RATIO * typical, (HARMLESS_BANDWIDTH * out.spread) ** 2)
    cdef double reach = 2 * AFT_CUT * sqrt(typical + mean_h2 / rows.n)
    cdef double in_band = min(0.5, reach * DENSITY_OF_GAPS / out.spread)
    keep_if_cheaper(rows, in_band, FINE_CELLS if bandwidths.is_rounded else 1, always,
                    out)
    return 0


cdef void keep_if_cheaper(Rows rows, double in_band, double fineness,
                          bint always, BinLayout *layout) noexcept nogil:
    cdef double gain, total_gain = 0, n, cells
    cdef double *window
    cdef Py_ssize_t s
    layout.n_pairs = 0
    for s in range(rows.strata.count):
        n, window = stratum_size(rows.strata, s), layout.windows + 2 * s
        if n < LEAST_ROWS:
            continue
        cells = fineness * CELLS_FOR_A_FLOOR * max(window[1] - window[0], 0.0) / sqrt(layout.floor)
        gain = n * n * in_band + (COST_OF_SORTED_ROW - COST_OF_BINNED_ROW) * n
        gain -= COST_OF_CELL * cells
        layout.n_pairs, total_gain = layout.n_pairs + n * n * in_band, total_gain + max(gain, 0.0)
        if not (always or gain > 0):
            window[0], window[1] = 0.0, -1.0
    for s in range(0 if always or total_gain > COST_OF_GRID else rows.strata.count):
        layout.windows[2 * s], layout.windows[2 * s + 1] = 0.0, -1.0
