"""The response's scale: its transform, and its robust centre and spread."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._core.types import Floats

NORMAL_IQR = 1.349


@dataclass(frozen=True)
class Transform:
    name: str
    log_unit: float | None  # natural logs in one unit of g; None for the identity

    @property
    def response(self) -> str:
        return "time" if self.log_unit is None else f"{self.name}(time)"

    def __call__(self, time: Floats) -> Floats:
        if self.log_unit is None:
            return time
        with np.errstate(divide="ignore"):
            logs = np.log(time)
        return logs if self.log_unit == 1 else logs / self.log_unit

    def inverse(self, value: Floats) -> Floats:
        if self.log_unit is None:
            return value
        with np.errstate(over="ignore"):
            return np.exp(value * self.log_unit)


TRANSFORMS = {
    "log": Transform("log", 1.0),
    "log10": Transform("log10", math.log(10)),
    "identity": Transform("identity", None),
}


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
