"""Which strata are binned into cells, and where the cells lie."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._data.sample import Sample
from .._data.tally import centre_and_spread
from .._types import Floats

# Few rows are at risk at the largest residuals, so each counts for much and stays a row.
_ROWS_KEPT_BELOW, _ROWS_KEPT_ABOVE = 8, 64
_WINDOW_SPREADS = 10
SMALLEST_STRATUM = 200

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
        return moved < 0.25 * self.spread and trace <= 2 * self.trace <= 4 * trace


def _typical(u2: Floats | None, weight: Floats, mean: float) -> float:
    """The mean of |u_i|^2, which a few rows of huge leverage do not rule."""
    if u2 is None:
        return 0.0
    heavy = np.flatnonzero(u2 > 9 * mean)
    return max(mean - float((weight[heavy] * u2[heavy]).sum() / weight.sum()), 1e-4 * mean)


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
    spread = max(float((spreads * sizes).sum() / sizes.sum()), 1e-12)
    lengths = np.maximum(windows[large, 1] - windows[large, 0], 0.0)
    typical = _typical(u2, sample.weight, trace)
    floor = 0.36 * typical + (0.0 if h2 is None else float(h2.min()))
    floor = max(floor, (lengths.sum() / sizes.sum()) ** 2, 1e-24)
    bandwidth = math.sqrt(typical + (0.0 if h2 is None else h2.mean()))
    pairs = sizes**2.0 * min(0.5, 2 * _core.CUT * bandwidth * 0.28 / spread)
    if not always:
        cells = 4 * lengths / math.sqrt(floor) * (1 if sample.h2 is None else 8)
        gain = pairs + (_COST_OF_SORTED_ROW - _COST_OF_BINNED_ROW) * sizes - _COST_OF_CELL * cells
        is_worth_it = (gain > 0) & (gain[gain > 0].sum() > _COST_OF_GRID)
        windows[large[~is_worth_it]] = 0.0, -1.0
    leverage_limit = max(9 * typical, (0.05 * spread) ** 2)
    return Plan(windows, spread, floor, leverage_limit, float(pairs.sum()), theta, trace)
