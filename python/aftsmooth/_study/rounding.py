"""Finding the grid that times were rounded to, and the variance that rounding adds."""

from __future__ import annotations

import numpy as np

from .._types import Floats
from .tally import tally
from .transforms import Transform

# Below this value of `tie_pressure`, the usual smoothing is wider than the grid's spacing.
TIES_MATTER = 0.2


def tie_pressure(event_times: Floats, count: Floats | None, n_covariates: int) -> float:
    """Tied pairs of unlike events, against the pairs that the usual smoothing spans.

    Identical rows must already be merged into counts: their ties carry no information.
    """
    _, occurrences = tally(event_times, count)
    total = occurrences.sum()
    identical = total if count is None else np.square(count).sum()
    tied_share = (np.square(occurrences).sum() - identical) / total**2
    return float(tied_share * np.sqrt(total / n_covariates))


def find_grid(event_times: Floats, count: Floats | None) -> float | None:
    """The spacing of the grid that most times lie on; None if they lie on no regular one."""
    values, occurrences = tally(event_times, count)
    starts = np.flatnonzero(np.r_[True, np.diff(values) > 1e-6 * np.abs(values[1:])])
    values, occurrences = values[starts], np.add.reduceat(occurrences, starts)
    if len(values) < 2:
        return None
    # Stray times are rare, so leave rare values out. The commonest may be a lone spike.
    common = occurrences >= max(2, 0.1 * np.sort(occurrences)[-2])
    if common.sum() < 2:
        return None
    gaps = np.diff(values[common])
    support = np.minimum(occurrences[common][1:], occurrences[common][:-1])
    order = np.argsort(gaps)
    typical = gaps[order][np.searchsorted(np.cumsum(support[order]), support.sum() / 2)]
    steps = np.round(gaps / typical)
    # The slack admits calendar months, and months written as years to two decimals.
    regular = (steps >= 1) & (np.abs(gaps / typical - steps) < 0.15)
    if support[regular].sum() < 0.7 * support.sum():
        return None
    return float(gaps[regular].sum() / steps[regular].sum())


def rounding_variance(time: Floats, resolution: float, transform: Transform) -> Floats:
    """The variance of g(time) when time is uniform over its rounding interval."""
    if transform.log_unit is None:
        return np.full(len(time), resolution**2 / 12)
    # A time under one step would reach down to zero, where the log has no bound.
    half = np.minimum(resolution / time, 1.0) / 2
    return np.square(2 * np.arctanh(half) / transform.log_unit) / 12
