"""Predicted chances of survival against what happened."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import InputError, listed
from .._types import Floats
from .outcomes import Outcomes


class Calibration(NamedTuple):
    """By risk group."""

    predicted: Floats
    observed: Floats  # Kaplan-Meier
    se: Floats  # of log(-log(observed))


def _tallies(rows: Outcomes, weight: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Each distinct time, with the weight that fails at it, is censored at it, and outlives it."""
    times, position = np.unique(rows.time, return_inverse=True)
    failed, censored = (np.bincount(position, weight * own) for own in (rows.event, 1 - rows.event))
    later = np.r_[np.cumsum((failed + censored)[:0:-1])[::-1], 0.0]
    return times, failed, censored, later


def require_followed(rows: Outcomes, times: Floats, what: str) -> None:
    if rows.start is not None:
        raise InputError(f"{what} needs rows that are followed from time zero.")
    if (is_late := times >= rows.time.max()).any():
        raise InputError(
            f"Nobody in these data is followed beyond {rows.time.max():.6g}, so their censoring "
            f"curve does not reach {listed(times[is_late])}. Use earlier times."
        )


def brier_scores(rows: Outcomes, times: Floats, survival: Floats) -> Floats:
    """Graf et al. (1999), with the rows' own censoring curve. `survival` is (rows, times)."""
    knots, _, censored, later = _tallies(rows, rows.weight)
    followed = np.r_[1.0, np.cumprod(1 - censored / np.maximum(censored + later, 1e-300))]
    own, at_times = (followed[knots.searchsorted(t, "right")] for t in (rows.time, times))
    has_failed = rows.time[:, None] <= times
    weight = rows.weight / rows.weight.sum()
    as_case = np.divide(weight * rows.event, own, out=np.zeros(len(own)), where=own > 0)
    errors = np.square(survival - ~has_failed)
    return as_case @ (errors * has_failed) + weight @ (errors * ~has_failed) / at_times


def calibration(rows: Outcomes, time: float, survival: Floats, n_groups: int) -> Calibration:
    """A group that nobody is followed in until `time` has no observed value."""
    cuts = np.quantile(survival, np.arange(1, n_groups) / n_groups)
    group, found = cuts.searchsorted(survival), []
    copies = 1.0 if rows.counts is None else rows.counts
    for k in np.unique(group):
        weight = rows.weight * (group == k)
        knots, failed, censored, later = _tallies(rows, weight)
        passed, left = (knots <= time) & (failed > 0), censored + later
        with np.errstate(all="ignore"):
            hazard = np.log1p(failed[passed] / left[passed]).sum()
            variance = np.sum(failed[passed] / (left * (left + failed))[passed])
            se = np.sqrt(variance * np.sum(weight**2 / copies) / weight.sum()) / hazard
        is_known = weight[rows.time >= time].any() or np.isinf(hazard)
        found.append(
            (weight @ survival / weight.sum(), np.exp(-hazard) if is_known else np.nan, se)
        )
    return Calibration(*np.transpose(found))
