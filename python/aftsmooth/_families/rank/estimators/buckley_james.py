"""Buckley and James's least squares, with censored residuals imputed by Kaplan-Meier."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._core import Flow, Weighting
from ...._core.linalg import inverse_root
from ...._core.types import Floats
from ...._design.sample import Sample
from ...._estimation.newton import Precision
from ..scores import steps
from ..scores.pairs import Pairs, RankScore, Scheme, Sums
from .base import MAX_ITERATED_ROWS, Estimate, Estimator, Guide, period_of
from .logrank import LOGRANK


class _Tail(NamedTuple):
    """The mass that the smoothed curve leaves, put on each stratum's largest residual."""

    mass: Floats
    row: np.ndarray


def _tail(rows: Sample, e: Floats, hazard: Floats) -> _Tail:
    starts, sizes = rows.bounds[:-1], np.diff(rows.bounds)
    is_top = e == np.repeat(np.maximum.reduceat(e, starts), sizes)
    top = np.maximum.reduceat(np.where(is_top, np.arange(len(e)), 0), starts)
    mass = np.exp(-np.add.reduceat(hazard, starts))
    return _Tail(np.repeat(mass, sizes), np.repeat(top, sizes))


@dataclass(frozen=True)
class BuckleyJames(Estimator):
    name: str = "Buckley-James"
    is_least_squares = True

    @property
    def scheme(self) -> Scheme:
        return Scheme(Weighting.MEAN_LIFE)

    def smoothed_sums(self, pairs: Pairs) -> Sums:
        rows, band, e = pairs.rows, pairs.band, pairs.e
        x, weight, p = rows.x, rows.weight, len(rows.x)
        failed = weight * rows.event
        ahead, _, near = band.products([weight], [], [weight, weight * x], 1.0, Flow.TO_EVENTS)
        hazard = failed / ahead[0]
        d_hazard = hazard / ahead[0] * (near[1:] - x * near[0])
        cumulative, d_cumulative, _ = pairs.cumulative_hazard(hazard, d_hazard, tie=0.5)
        survival = np.exp(-cumulative)
        mass, d_mass = hazard * survival, survival * (d_hazard - hazard * d_cumulative)
        mass_x = mass * x
        ahead, _, near = band.products(
            [mass, d_mass, mass * e, d_mass * e - mass_x],
            [],
            [mass, mass_x, mass * e, mass_x * e],
            0.0,
            Flow.FROM_EVENTS,
        )
        tail = _tail(rows, e, hazard)
        d_total = rows.to_rows(rows.by_stratum(d_hazard))
        beyond = ahead[0] + tail.mass
        imputed = (ahead[p + 1] + tail.mass * e[tail.row]) / beyond
        # Rows 0..p of each product belong to the mass, and the rest to mass * e.
        ahead, near = (sums[p + 1 :] - imputed * sums[: p + 1] for sums in (ahead, near))
        d_tail = tail.mass * ((imputed - e[tail.row]) * d_total - x.take(tail.row, axis=1))
        d_imputed = ahead[1:] + x * near[0] - near[1:] + d_tail
        censored = (weight - failed) / beyond
        # A resample's x is no longer centred under its weights.
        centred = x - rows.to_rows(rows.by_stratum(weight * x) / rows.by_stratum(weight))
        score = -rows.total(centred, np.where(rows.event, e, imputed) * weight)
        slope = rows.cross(centred, x, failed) - rows.cross(centred, d_imputed, censored)
        return Sums(score=score, slope=slope, own=failed - censored * near[0])

    def smoothed_psi(self, pairs: Pairs, at_risk: Floats, hazard: Floats) -> Floats:
        e, tail = pairs.e, _tail(pairs.rows, pairs.e, hazard)
        mass = hazard * np.exp(-pairs.passed(hazard, 0.5, Flow.AMONG_EVENTS))
        beyond, moment = pairs.band.products([mass, mass * e], [], [], 0.0, Flow.AMONG_EVENTS)[0]
        return (moment + tail.mass * e[tail.row]) / (beyond + tail.mass) - e

    @property
    def leverage_weights(self) -> RankScore:
        return LOGRANK

    def safe_slope(self, sample: Sample) -> float:
        """That of the classical iteration's least-squares step."""
        return float(sample.weight.sum())

    def caution(self, sample: Sample) -> str | None:
        """Each stratum's largest residual counts as an event, and these small biases add up."""
        if sample.n_events == sample.n_obs or sample.n_strata <= math.sqrt(sample.n_events):
            return None
        return (
            f"Buckley-James is biased towards zero with {sample.n_strata:,} small strata, as it "
            "imputes within each. Use a rank estimator."
        )

    def residual_score_cov(self, sample: Sample, e: Floats) -> Floats:
        """Wang, Zhao and Fu's X'X s^2, with s^2 the variance of the imputed residuals."""
        term = steps.row_terms(sample, self, e).term
        freedom = sample.n_obs - len(sample.x) - sample.n_strata
        variance = np.sum(sample.weight * term**2) / max(freedom, 1)
        return sample.cross(sample.x, sample.x, sample.weight * variance)

    def zeng_lin_scale(self, sample: Sample, spread: float) -> float:
        return 1 / spread**2

    def unsmoothed_root(self, sample: Sample, guide: Guide, precision: Precision) -> Estimate:
        if sample.n_obs <= MAX_ITERATED_ROWS or not guide.has_converged:
            return self._iterate(sample, guide.start, guide.sandwich.cov, precision)
        return self.near_root(sample, guide.theta, guide.sandwich, precision)

    def _iterate(
        self, sample: Sample, theta: Floats, cov: Floats, precision: Precision
    ) -> Estimate:
        """Impute and refit by least squares, to a fixed point or a cycle."""
        standardiser, total_weight = inverse_root(cov), sample.weight.sum()
        max_iter, tol = precision.max_iter, precision.tol
        iterates, method = [theta], "iterated imputation"
        for n_iter in range(1, max_iter + 1):
            theta = theta - steps.scores(sample, self, theta[None])[0] / total_weight
            period = period_of(iterates, theta, standardiser, tol)
            iterates.append(theta)
            if period == 1:
                return Estimate(theta=theta, n_iter=n_iter, method=method)
            if period:
                cycle = np.array(iterates[-period:])
                width = np.ptp(cycle @ standardiser.T, axis=0).max()
                trouble = (
                    f"the iteration fell into a cycle of {period} points, {width:.2g} standard "
                    "errors wide, and the estimate is their mean; smooth=True does not cycle"
                )
                return Estimate(
                    theta=cycle.mean(axis=0),
                    n_iter=n_iter,
                    method=method + ", mean of a cycle",
                    trouble=trouble,
                )
        return Estimate(
            theta=theta,
            n_iter=max_iter,
            method=method,
            trouble=f"no convergence in {max_iter} steps",
        )
