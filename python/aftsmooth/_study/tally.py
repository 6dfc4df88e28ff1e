"""Order statistics of values that may carry counts."""

from __future__ import annotations

import numpy as np

from .._types import Floats

NORMAL_IQR = 1.349


def tally(values: Floats, count: Floats | None) -> tuple[Floats, Floats]:
    """The distinct values in rising order, and how often each occurs."""
    if count is None:
        distinct, occurrences = np.unique(values, return_counts=True)
        return distinct, occurrences.astype(float)
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, count).astype(float)


def centre_and_spread(ordered: Floats, count: Floats | None = None) -> tuple[float, float]:
    """The median of sorted values, and a robust standard deviation: 0 only if all are equal."""
    quarters = np.array([0.25, 0.5, 0.75])
    if count is None:
        ranks = np.ceil(quarters * len(ordered)).astype(np.intp) - 1
    else:
        ranks = np.searchsorted(np.cumsum(count), quarters * count.sum())
    low, median, high = ordered[ranks].tolist()
    if high - low > 1e-9 * max(abs(low), abs(high)):
        return median, (high - low) / NORMAL_IQR
    return median, float(np.average(np.abs(ordered - median), weights=count))
