"""The residuals of an AFT fit, and what predictions need of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._study.sample import TIE_TOLERANCE
from .._study.study import Groups, Study
from .._types import Floats
from .curve import Curve

KINDS = "raw", "imputed", "cox-snell", "martingale", "deviance"
_ROUND_OFF = 4e-16


class Baseline(NamedTuple):
    """All that predictions take from the fitted rows."""

    curves: list[Curve]  # by stratum
    follow_up: Floats  # the shortest and the longest time
    limits: Floats  # (2, p): each column's least and greatest value


@dataclass(frozen=True)
class Residuals:
    study: Study
    theta: Floats

    @cached_property
    def _raw(self) -> Floats:
        study = self.study
        shift = study.y_centre - study.to_user @ self.theta @ study.x_centres
        return study.y_spread * study.sample.residuals(self.theta) + study.sample.to_rows(shift)

    def _strata(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.study.sample.bounds)]

    @cached_property
    def curves(self) -> list[Curve]:
        sample, e = self.study.sample, self._raw
        tolerance = TIE_TOLERANCE * self.study.y_spread + _ROUND_OFF * float(np.abs(e).max())
        return [
            Curve.fit(e[rows], sample.event[rows], sample.weight[rows], tolerance)
            for rows in self._strata()
        ]

    def baseline(self) -> Baseline:
        return Baseline(self.curves, self.study.follow_up, self.study.column_limits)

    def curves_by(self, groups: Groups) -> list[Curve]:
        study, e, tolerance = self.study, self.of_kind("raw"), self.curves[0].tolerance
        event, weight = study.in_user_order(study.sample.event), study.unsorted(study.units.weight)
        members = (groups.codes == k for k in range(len(groups.labels)))
        return [Curve.fit(e[rows], event[rows], weight[rows], tolerance) for rows in members]

    def of_kind(self, kind: str) -> Floats:
        """In the user's order."""
        values, event = self._raw.copy(), self.study.sample.event
        if kind != "raw":
            for curve, rows in zip(self.curves, self._strata(), strict=True):
                e = values[rows]
                if kind == "imputed":
                    values[rows] = np.where(event[rows], e, curve.mean_beyond(e))
                else:
                    values[rows] = curve.cumulative_hazard(e)
        if kind == "deviance":
            deviance = 2 * (values - event - np.log(np.where(event, values, 1.0)))
            values = np.sign(event - values) * np.sqrt(np.maximum(deviance, 0.0))
        return self.study.in_user_order(event - values if kind == "martingale" else values)
