"""The route for large samples: rows are merged into cells before the pairwise sums.

Each row gets the bandwidth |u_i|^2 + h_i^2, which drops the term -2 u_i'u_j of r_ij^2. That term
averages out, and without it rows of like residual and bandwidth can be summed. Rows for which it
might not (high leverage, the extreme residuals, small strata) stay as they are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _core
from .._data.sample import Sample
from .._data.tally import centre_and_spread
from .._types import Floats, Indices

_ROWS_KEPT_BELOW, _ROWS_KEPT_ABOVE = 8, 64
_WINDOW_SPREADS = 10
_ONE = np.float64(1).view(np.uint64)

# Rough costs, in pairs of rows.
_COST_OF_CELL, _COST_OF_BINNED_ROW, _COST_OF_SORTED_ROW = 60, 15, 60


@dataclass(frozen=True)
class Plan:
    """Where the cells lie. It stays fixed near a solution, so the score is smooth there."""

    windows: Floats  # (n_strata, 2); an empty window leaves its stratum unbinned
    spread: float  # of the residuals
    floor: float  # the smallest bandwidth, squared
    leverage_limit: float  # on |u_i|^2
    theta: Floats
    mean_u2: float

    def suits(self, theta: Floats, mean_u2: float) -> bool:
        moved = np.linalg.norm(theta - self.theta)
        return bool(moved < 0.25 * self.spread and mean_u2 <= 2 * self.mean_u2 <= 4 * mean_u2)


def plan_cells(
    sample: Sample, theta: Floats, e: Floats, mean_u2: float, h2: Floats | None, least: int,
    *, always: bool,
) -> Plan:  # fmt: skip
    """Bin each stratum of `least` rows or more: `always`, or where that is cheaper."""
    sizes = np.diff(sample.bounds)
    large = np.flatnonzero(sizes >= least)
    windows, spreads = np.tile([0.0, -1.0], (len(sizes), 1)), np.ones(len(large))
    for k, s in enumerate(large):
        ordered = np.sort(e[sample.bounds[s] : sample.bounds[s + 1]])
        median, spreads[k] = centre_and_spread(ordered)
        reach = _WINDOW_SPREADS * spreads[k]
        # Halfway between two rows, so that round-off cannot move either across the edge.
        low = ordered[_ROWS_KEPT_BELOW - 1 : _ROWS_KEPT_BELOW + 1].mean()
        high = ordered[-_ROWS_KEPT_ABOVE - 1 : -_ROWS_KEPT_ABOVE + 1].mean()
        windows[s] = max(low, median - reach), min(high, median + reach)
    spread = max(float(np.average(spreads, weights=sizes[large])), 1e-12)
    lengths = np.maximum(windows[large, 1] - windows[large, 0], 0.0)
    floor = 0.36 * mean_u2 + (0.0 if h2 is None else float(h2.min()))
    floor = max(floor, (lengths.sum() / sizes[large].sum()) ** 2, 1e-24)
    if not always:
        bandwidth = np.sqrt(mean_u2 + (0.0 if h2 is None else h2.mean()))
        partners = sizes[large] * min(0.5, 2 * _core.CUT * bandwidth * 0.28 / spread)
        cells = 4 * lengths / np.sqrt(floor) * (1 if sample.h2 is None else 8)
        binned = _COST_OF_CELL * cells + _COST_OF_BINNED_ROW * sizes[large]
        windows[large[binned > sizes[large] * (partners + _COST_OF_SORTED_ROW)]] = 0.0, -1.0
    return Plan(windows, spread, floor, max(9 * mean_u2, (0.05 * spread) ** 2), theta, mean_u2)


class Cells:
    """A smaller sample with nearly the same smoothed score: occupied cells, and rows kept."""

    def __init__(
        self, sample: Sample, e: Floats, root: Floats | None, h2: Floats | None, plan: Plan
    ) -> None:
        self._sample = sample
        variance = _row_variances(sample, root, h2, plan.leverage_limit)
        # A lattice of rounded times needs bandwidths closer to the rows' own.
        is_fine = sample.h2 is not None
        shift = 51 if is_fine else 53
        ratios = _level_ratios(float(variance.max()) / plan.floor, shift)
        bandwidth = np.sqrt(plan.floor * ratios)
        width = np.minimum(bandwidth * (0.75 if is_fine else 1.0), 0.1 * plan.spread)
        width = np.maximum(width, min(bandwidth[0] / 16, bandwidth.min()))
        lengths = plan.windows[:, 1:] - plan.windows[:, :1]
        n_bins = np.where(lengths >= 0, lengths / width + 4, 0).astype(np.intp)
        ends = 2 * np.cumsum(n_bins)
        offset = (ends - 2 * n_bins.ravel()).reshape(n_bins.shape)
        levels = np.array([ratios, 1 / np.diff(ratios, append=np.inf), 1 / width])
        self._grid = _core.Grid(
            e, variance, sample.event, sample.bounds, plan.windows, levels, plan.floor, shift,
            offset, n_bins, sample.n_threads,
        )  # fmt: skip
        table, is_kept = self._grid.deposit(sample.x, sample.weight)
        self._kept = kept = np.flatnonzero(is_kept)
        self._cells = cells = np.flatnonzero(table[:, 0] > 0)

        per_block = np.diff(np.searchsorted(cells, ends), prepend=0)
        block = np.repeat(np.arange(len(ends)), per_block)
        stratum, level = np.divmod(block, len(ratios))
        position, block_bins = cells - offset.ravel()[block], n_bins.ravel()[block]
        is_event = position >= block_bins
        centre = plan.windows[stratum, 0] + (position - is_event * block_bins - 0.5) * width[level]
        kept_bounds = np.searchsorted(kept, sample.bounds)
        cell_bounds = np.searchsorted(stratum, np.arange(len(sample.bounds)))
        # Within each stratum, cells come first and then the kept rows.
        self._cell_at = np.arange(len(cells)) + kept_bounds[stratum]
        self._kept_at = np.arange(len(kept)) + np.repeat(cell_bounds[1:], np.diff(kept_bounds))

        sums = table.take(cells, axis=0).T
        kept_x = sample.x.take(kept, axis=1)
        self.e = self._merged(centre, e[kept])
        self.rows = replace(
            sample,
            x=self._merged(sums[1:] / sums[0], kept_x),
            y=self.e,
            event=self._merged(is_event, sample.event[kept]).astype(np.uint8),
            weight=self._merged(sums[0], sample.weight[kept]),
            bounds=cell_bounds + kept_bounds,
            # The B-spline itself adds a quarter of the squared width.
            h2=self._merged((bandwidth**2 - width**2 / 4)[level], 0.0 if h2 is None else h2[kept]),
        )
        self.u = np.zeros((0 if root is None else len(root), len(self.e)))
        if root is not None and len(kept):
            _core.lower_product(root, kept_x, kept_x, sample.n_threads)
            self.u[:, self._kept_at] = kept_x

    def _merged(self, of_cells: np.ndarray, of_kept: np.ndarray | float) -> Floats:
        merged = np.empty((*of_cells.shape[:-1], len(self._cells) + len(self._kept)))
        n_cells = len(self._cells)
        is_contiguous = n_cells and self._cell_at[-1] == n_cells - 1
        merged[..., slice(n_cells) if is_contiguous else self._cell_at] = of_cells
        merged[..., self._kept_at] = of_kept
        return merged

    def to_rows(self, values: Floats) -> Floats:
        """Interpolate (m, cells) values to the sample's rows."""
        by_row = self._grid.collect(self._cells, values.take(self._cell_at, axis=1))
        by_row[:, self._kept] = values[:, self._kept_at]
        return by_row

    def lines_to_rows(self, lines: Floats) -> Floats:
        """Interpolate lines[0] * x + lines[1:] to the sample's rows."""
        x = self._sample.x
        by_row = self._grid.collect(self._cells, lines.take(self._cell_at, axis=1), x)
        kept: Indices = self._kept_at
        by_row[:, self._kept] = lines[0, kept] * x[:, self._kept] + lines[1:, kept]
        return by_row

    def within_cell_slope(self, own: Floats) -> Floats:
        """The part of the slope that comes from x varying within the cells."""
        sample = self._sample
        by_row = self.to_rows((own / self.rows.weight)[None])[0]
        by_row *= sample.weight
        return sample.cross(sample.x, sample.x, by_row) - sample.cross(
            self.rows.x, self.rows.x, own
        )


def _row_variances(sample: Sample, root: Floats | None, h2: Floats | None, limit: float) -> Floats:
    """|u_i|^2 + h_i^2, or -1 for a row of high leverage."""
    if root is None:
        assert h2 is not None
        return h2
    variance = _core.square_lengths(root, sample.x, sample.n_threads)
    heavy = np.flatnonzero(variance > limit)
    if h2 is not None:
        variance += h2
    variance[heavy] = -1.0
    return variance


def _level_ratios(largest: float, shift: int) -> Floats:
    """Variances over the floor, evenly spaced in their bit patterns, to past `largest`."""
    top = int(np.float64(max(largest, 1.0) * (1 + 1e-12)).view(np.uint64) - _ONE) >> shift
    return (_ONE + (np.arange(top + 2, dtype=np.uint64) << np.uint64(shift))).view(np.float64)
