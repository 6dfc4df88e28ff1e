"""The residuals of an AFT fit, and what predictions need of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._study.sample import TIE_TOLERANCE
from .._study.study import Groups, Study
from .._types import Flags, Floats, Indices, Mask
from .curve import Curve

KINDS = "raw", "imputed", "cox-snell", "martingale", "deviance"
_ROUND_OFF = 4e-16
_ENOUGH_AT_RISK = 10  # rows, for a curve to start from; or half of the most there ever are


class Baseline(NamedTuple):
    """All that predictions take from the fitted rows."""

    curves: list[Curve]  # by stratum
    follow_up: Floats  # the shortest and the longest time
    limits: Floats  # (2, p): each column's least and greatest value
    entry: float | None = None  # the age that curves are conditional on, by default


class GivenRows(NamedTuple):
    """The rows that were used, in the user's order, on the scale of the residuals."""

    enter: Floats | None
    leave: Floats
    event: Flags
    weight: Floats
    stratum: Indices

    def curve(self, members: Mask, tolerance: float) -> Curve:
        e, event, weight = self.leave[members], self.event[members], self.weight[members]
        if self.enter is not None:
            is_late = np.isfinite(self.enter[members])
            e, event = np.r_[e, self.enter[members][is_late]], np.r_[event, 0 * event[is_late]]
            weight = np.r_[weight, -weight[is_late]]
        return Curve.fit(e, event, weight, tolerance)


@dataclass(frozen=True)
class Residuals:
    study: Study
    theta: Floats

    @cached_property
    def raw(self) -> Floats:
        study = self.study
        shift = study.y_centre - study.to_user @ self.theta @ study.x_centres
        return study.y_spread * study.sample.residuals(self.theta) + study.sample.to_rows(shift)

    def _strata(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(self.study.sample.bounds)]

    @cached_property
    def curves(self) -> list[Curve]:
        sample, e = self.study.sample, self.raw
        tolerance = TIE_TOLERANCE * self.study.y_spread + _ROUND_OFF * float(np.abs(e).max())
        return [
            Curve.fit(e[rows], sample.event[rows], sample.weight[rows], tolerance)
            for rows in self._strata()
        ]

    def baseline(self) -> Baseline:
        return Baseline(
            self.curves, self.study.follow_up, self.study.column_limits, self._entry_age()
        )

    def _entry_age(self) -> float | None:
        """The earliest time by which enough rows have entered; None if they do so at zero."""
        spells = self.study.spells
        if spells is None:
            return None
        start, stop = (np.sort(own) for own in spells.joined_ends())
        at_risk = start.searchsorted(start, "right") - stop.searchsorted(start, "right")
        return float(start[np.argmax(at_risk >= min(_ENOUGH_AT_RISK, at_risk.max() / 2))]) or None

    @cached_property
    def rows(self) -> GivenRows:
        study, design, spells = self.study, self.study.design, self.study.spells
        leave = design.in_user_order(self.raw[study.sample.weight > 0])
        weight, event = (
            design.unsorted(design.units.weight),
            design.in_user_order(design.sample.event),
        )
        stratum = design.in_user_order(design.sample.to_rows(np.arange(design.sample.n_strata)))
        if spells is None:
            return GivenRows(None, leave, event, weight, stratum)
        transform, joined = study.transform, spells.joined
        last, leave = spells.joined_ends()[1][joined], leave[joined]
        if study.sample.paths is None:
            ends = [leave + transform(t) - transform(last) for t in (spells.start, spells.stop)]
        else:
            alone = Residuals(design, self.theta).raw  # as if the row's covariates had always held
            rate = transform.inverse(design.in_user_order(alone)[joined]) / last
            ages = (
                transform.inverse(leave) - (last - t) * rate for t in (spells.start, spells.stop)
            )
            ends = [transform(np.maximum(age, 0.0)) for age in ages]
        enter = np.where(spells.start > 0, ends[0], -np.inf)
        return GivenRows(enter, ends[1], spells.event, weight[joined], stratum[joined])

    def curves_by(self, groups: Groups) -> list[Curve]:
        tolerance = self.curves[0].tolerance
        return [self.rows.curve(groups.codes == k, tolerance) for k in range(len(groups.labels))]

    def of_kind(self, kind: str) -> Floats:
        enter, leave, event, _, stratum = self.rows
        if kind == "raw":
            return leave.copy()
        if kind == "imputed" and enter is not None:
            raise InputError("Start-stop rows have no imputed residuals. Use 'martingale'.")
        values, order = np.empty(len(leave)), np.argsort(stratum, kind="stable")
        for curve, rows in zip(
            self.curves, np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1), strict=True
        ):
            if kind == "imputed":
                values[rows] = np.where(event[rows], leave[rows], curve.mean_beyond(leave[rows]))
            else:
                values[rows] = curve.cumulative_hazard(leave[rows])
                values[rows] -= 0.0 if enter is None else curve.cumulative_hazard(enter[rows])
        if kind == "deviance":
            deviance = 2 * (values - event - np.log(np.where(event, values, 1.0)))
            return np.sign(event - values) * np.sqrt(np.maximum(deviance, 0.0))
        return event - values if kind == "martingale" else values
