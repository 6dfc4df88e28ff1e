"""The route for large samples: rows are merged into cells before the pairwise sums.

Rows of like residual, event flag and bandwidth |u_i|^2 + h_i^2 form a cell. Two cells' r^2 is the
mean of their rows' r_ij^2. Rows of high leverage, the extreme residuals and small strata stay rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import _core
from .._study.sample import Sample
from .._types import Floats, Indices
from .cell_plan import Plan

_ONE = np.float64(1).view(np.uint64)
# A level spans 2^shift steps of a variance's bit pattern: a factor of 4, or else of about 1.4.
_SHIFT, _FINE_SHIFT = 53, 51
_FINE_WIDTH = 0.75  # of a cell, in bandwidths; it is 1 for times that are not rounded
_WIDEST = 0.1  # in residual spreads, so that the density is nearly flat within a cell
_NARROWEST = 1 / 16  # of the lowest bandwidth
_SPLINE_MARGIN = 4  # cells that a window needs beyond its length
_SPARSE_WEIGHT = 3  # with this many rows, a cell's mean u counts half


class Cells:
    """A smaller sample with nearly the same smoothed score: occupied cells, and rows kept."""

    def __init__(
        self, sample: Sample, e: Floats, root: Floats | None, u2: Floats | None, h2: Floats | None,
        plan: Plan,
    ) -> None:  # fmt: skip
        """`u2` is each row's |root x_i|^2, and is overwritten."""
        self._sample = sample
        variance = _row_variances(u2, h2, plan.leverage_limit)
        # A lattice of rounded times needs bandwidths closer to the rows' own.
        is_fine = sample.h2 is not None
        shift = _FINE_SHIFT if is_fine else _SHIFT
        ratios = _level_ratios(float(variance.max()) / plan.floor, shift)
        bandwidth = np.sqrt(plan.floor * ratios)
        width = np.minimum(bandwidth * (_FINE_WIDTH if is_fine else 1.0), _WIDEST * plan.spread)
        width = np.maximum(width, min(bandwidth[0] * _NARROWEST, bandwidth.min()))
        lengths = plan.windows[:, 1:] - plan.windows[:, :1]
        n_bins = np.where(lengths >= 0, lengths / width + _SPLINE_MARGIN, 0).astype(np.intp)
        ends = 2 * n_bins.cumsum()
        offset = (ends - 2 * n_bins.ravel()).reshape(n_bins.shape)
        levels = np.array([ratios, np.zeros(len(ratios)), 1 / width])
        levels[1, :-1] = 1 / (ratios[1:] - ratios[:-1])
        self._grid = _core.Grid(
            e, variance, sample.event, sample.bounds, plan.windows, levels, plan.floor, shift,
            offset, n_bins, sample.n_threads,
        )  # fmt: skip
        table, is_kept = self._grid.deposit(sample.x, sample.weight)
        self._kept = kept = np.flatnonzero(is_kept)
        self._cells = cells = np.flatnonzero(table[:, 0] > 0)

        block = ends.searchsorted(cells, side="right")
        stratum, level = np.divmod(block, len(ratios))
        position, block_bins = cells - offset.ravel()[block], n_bins.ravel()[block]
        is_event = position >= block_bins
        centre = plan.windows[stratum, 0] + (position - is_event * block_bins - 0.5) * width[level]
        kept_bounds = kept.searchsorted(sample.bounds)
        cell_bounds = stratum.searchsorted(np.arange(len(sample.bounds)))
        # Within each stratum, cells come first and then the kept rows.
        self._cell_at = np.arange(len(cells)) + kept_bounds[stratum]
        self._kept_at = (
            np.arange(len(kept)) + cell_bounds[sample.bounds.searchsorted(kept, "right")]
        )

        sums = table.take(cells, axis=0).T
        cell_x, kept_x = sums[1:] / sums[0], sample.x.take(kept, axis=1)
        x = self._merged(cell_x, kept_x)
        # The B-spline itself adds a quarter of the squared width.
        cell_h2, self.u = (bandwidth**2 - width**2 / 4)[level], x[:0]
        if root is not None:
            self.u = np.empty_like(x)
            _core.lower_product(root, x, self.u, sample.n_threads)
            # The cell's mean u takes over part of its bandwidth. That mean is noise in a sparse
            # cell, and r must stay near the cells' width or above it.
            length2 = np.einsum("ij,ij->j", self.u, self.u)[self._cell_at] + 1e-300
            share = np.minimum(
                np.square(sums[0] / (sums[0] + _SPARSE_WEIGHT)), cell_h2 / 2 / length2
            )
            self.u *= self._merged(np.sqrt(share), 1.0)
            cell_h2 -= share * length2
        self.e = self._merged(centre, e[kept])
        self.rows = replace(
            sample,
            x=x,
            y=self.e,
            event=self._merged(is_event, sample.event[kept]).astype(np.uint8),
            weight=self._merged(sums[0], sample.weight[kept]),
            bounds=cell_bounds + kept_bounds,
            h2=self._merged(cell_h2, 0.0 if h2 is None else h2[kept]),
        )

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


def _row_variances(u2: Floats | None, h2: Floats | None, limit: float) -> Floats:
    """|u_i|^2 + h_i^2, or -1 for a row of high leverage."""
    if u2 is None:
        assert h2 is not None
        return h2
    heavy = np.flatnonzero(u2 > limit)
    if h2 is not None:
        u2 += h2
    u2[heavy] = -1.0
    return u2


def _level_ratios(largest: float, shift: int) -> Floats:
    """Variances over the floor, evenly spaced in their bit patterns, to past `largest`."""
    top = int(np.float64(max(largest, 1.0) * (1 + 1e-12)).view(np.uint64) - _ONE) >> shift
    return (_ONE + (np.arange(top + 2, dtype=np.uint64) << np.uint64(shift))).view(np.float64)
