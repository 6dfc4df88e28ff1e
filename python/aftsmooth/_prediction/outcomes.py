"""What happened to some rows, beside what was predicted for them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._study.study import Study
from .._types import Flags, Floats, Indices

_DIGITS = 11  # that a time keeps on its way to the sample's scale and back


class Outcomes(NamedTuple):
    time: Floats
    event: Flags
    linear: Floats
    weight: Floats  # sampling weight times count
    stratum: Indices
    start: Floats | None = None
    counts: Floats | None = None
    cluster: Indices | None = None


def fitted_outcomes(study: Study, theta: Floats) -> Outcomes:
    design, coef = study.design, study.to_user @ theta
    sample, units = design.sample, design.units
    stratum = sample.to_rows(np.arange(sample.n_strata))
    linear = np.zeros(len(stratum))
    for factor, column in zip(design.y_spread * theta, sample.x, strict=True):
        linear += factor * column  # not by BLAS, since equal rows must tie
    linear += (coef @ design.x_centres)[stratum] + (0.0 if design.offset is None else design.offset)
    if design.spells is None:
        start, time = None, design.in_user_order(design.times)
        size = np.abs(time).max() if design.transform.log_unit is None else time
        scale = 10.0 ** (_DIGITS - np.ceil(np.log10(size)))
        time = np.round(time * scale) / scale
    else:
        start, time = design.spells.joined_ends()
    event = design.in_user_order(sample.event)
    linear, stratum = design.in_user_order(linear), design.in_user_order(stratum)
    count, cluster = (v if v is None else design.unsorted(v) for v in (units.count, units.cluster))
    start = start if start is not None and start.any() else None
    weight = design.unsorted(units.weight)
    return Outcomes(time, event, linear, weight, stratum, start, count, cluster)
