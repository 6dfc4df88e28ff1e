"""Which strata are binned into cells, and where the cells lie."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._study.sample import Sample
from .._study.tally import centre_and_spread
from .._types import Floats

# Few rows are at risk at the largest residuals, so each counts for much and stays a row.
_ROWS_KEPT_BELOW, _ROWS_KEPT_ABOVE = 8, 64
_WINDOW_SPREADS = 10  # further from the median, rows are too sparse to share cells
SMALLEST_STRATUM = 200  # a smaller one would be mostly kept rows

# A plan lasts while its windows still hold the residuals, and its cells suit the bandwidths.
_SPREADS_MOVED, _TRACE_RATIO = 0.25, 2

# A row has high leverage at three times the typical |u|. It may still join a cell while its
# bandwidth is a small share of the residuals' spread, over which their density is flat.
_HEAVY_RATIO, _HARMLESS_BANDWIDTH = 9, 0.05
_FLOOR_SHARE = 0.36  # of the typical |u|^2: 0.6 in bandwidth, below which few rows lie
_LEAST_TYPICAL = 1e-4  # of the mean |u|^2, where heavy rows hold all of it
_TINY_SPREAD = 1e-12  # for residuals that are all alike

_DENSITY_OF_GAPS = 0.28  # at zero, of the difference of two standard normal residuals
_CELLS_FOR_A_FLOOR = 4  # in one floor's width: two kinds of row, on levels that halve
_FINE_CELLS = 8  # times as many, for rounded times

# Rough costs, in pairs of rows.
_COST_OF_GRID, _COST_OF_CELL, _COST_OF_BINNED_ROW, _COST_OF_SORTED_ROW = 150_000, 60, 15, 60


@dataclass(frozen=True)
class Plan:
    """It stays fixed near a solution, so that the score is smooth there."""

    windows: Floats  # (n_strata, 2); an empty window leaves its stratum unbinned
    spread: float  # of the residuals
    floor: float  # the smallest bandwidth, squared
    leverage_limit: float  # on |u_i|^2
    n_pairs: float  # roughly, if nothing were binned
    theta: Floats
    trace: float  # of the smoothing matrix

    @property
    def has_cells(self) -> bool:
        return bool((self.windows[:, 1] >= self.windows[:, 0]).any())

    def suits(self, theta: Floats, trace: float) -> bool:
        moved = math.hypot(*(theta - self.theta))
        is_alike = trace / _TRACE_RATIO <= self.trace <= _TRACE_RATIO * trace
        return is_alike and moved < _SPREADS_MOVED * self.spread


def _typical(u2: Floats | None, weight: Floats, mean: float) -> float:
    """The mean of |u_i|^2, which a few rows of huge leverage do not rule."""
    if u2 is None:
        return 0.0
    heavy = np.flatnonzero(u2 > _HEAVY_RATIO * mean)
    return max(
        mean - float((weight[heavy] * u2[heavy]).sum() / weight.sum()), _LEAST_TYPICAL * mean
    )


def plan_cells(
    sample: Sample, theta: Floats, e: Floats, u2: Floats | None, trace: float, h2: Floats | None,
    *, always: bool,
) -> Plan:  # fmt: skip
    """Bin each large stratum: `always`, or where that is cheaper."""
    sizes = np.diff(sample.bounds)
    large = np.flatnonzero(sizes >= SMALLEST_STRATUM)
    windows, spreads = np.tile([0.0, -1.0], (len(sizes), 1)), np.ones(len(large))
    for k, s in enumerate(large):
        ordered = np.sort(e[sample.bounds[s] : sample.bounds[s + 1]])
        median, spreads[k] = centre_and_spread(ordered)
        reach = _WINDOW_SPREADS * spreads[k]
        # Halfway between two rows, so that round-off cannot move either across the edge.
        low = (ordered[_ROWS_KEPT_BELOW - 1] + ordered[_ROWS_KEPT_BELOW]) / 2
        high = (ordered[-_ROWS_KEPT_ABOVE - 1] + ordered[-_ROWS_KEPT_ABOVE]) / 2
        windows[s] = max(low, median - reach), min(high, median + reach)
    sizes = sizes[large]
    spread = max(float((spreads * sizes).sum() / sizes.sum()), _TINY_SPREAD)
    lengths = np.maximum(windows[large, 1] - windows[large, 0], 0.0)
    typical = _typical(u2, sample.weight, trace)
    floor = _FLOOR_SHARE * typical + (0.0 if h2 is None else float(h2.min()))
    floor = max(floor, (lengths.sum() / sizes.sum()) ** 2, _TINY_SPREAD**2)
    bandwidth = math.sqrt(typical + (0.0 if h2 is None else h2.mean()))
    pairs = sizes**2.0 * min(0.5, 2 * _core.CUT * bandwidth * _DENSITY_OF_GAPS / spread)
    if not always:
        cells = _CELLS_FOR_A_FLOOR * lengths / math.sqrt(floor)
        cells *= 1 if sample.h2 is None else _FINE_CELLS
        gain = pairs + (_COST_OF_SORTED_ROW - _COST_OF_BINNED_ROW) * sizes - _COST_OF_CELL * cells
        is_worth_it = (gain > 0) & (gain[gain > 0].sum() > _COST_OF_GRID)
        windows[large[~is_worth_it]] = 0.0, -1.0
    leverage_limit = max(_HEAVY_RATIO * typical, (_HARMLESS_BANDWIDTH * spread) ** 2)
    return Plan(windows, spread, floor, leverage_limit, float(pairs.sum()), theta, trace)
