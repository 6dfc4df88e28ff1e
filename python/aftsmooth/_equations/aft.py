"""A fitted AFT score."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._estimators.base import Estimator
from .._fits.roots import walk_on
from .._linalg import inverse_root, is_positive_definite, is_regular, length
from .._scores import score_cov, steps
from .._scores.paths import PathWalk
from .._scores.smoothed import Walk, narrow_shares
from .._study.sample import Sample
from .._study.support import is_spread_thinly
from .._types import Floats
from .._variance.interface import Coordinates
from .regression import PLENTY_OF_UNITS, Regression

_NUMBERS_FOR_ONE_THREAD = 100_000  # in x; a larger refit shares its own kernels among the threads
_SHARE_OF_ONE_ROW = 0.02
_NO_EXPOSURE = 1e-12  # of the largest; less is round-off


@dataclass(frozen=True, eq=False)
class AFTEquation(Regression):
    estimator: Estimator

    @cached_property
    def coordinates(self) -> Coordinates:
        theta = self.solution.theta
        return Coordinates(theta, self.study.to_user, np.zeros(len(theta)))

    def smoothed_score(self, sample: Sample) -> Walk | PathWalk:
        return walk_on(sample, self.estimator, self.solution.smoothing)

    @property
    def has_user_weights(self) -> bool:
        return self.estimator.needs_python

    @property
    def slope_share(self) -> float:
        return narrow_shares(len(self.theta))[1] if self.solution.smoothing.is_narrow else 1.0

    @property
    def refit_threads(self) -> int:
        # A user's function may not be safe in threads.
        is_small = len(self.sample.y) * len(self.theta) <= _NUMBERS_FOR_ONE_THREAD
        return self.sample.n_threads if is_small and not self.estimator.needs_python else 1

    def information(self) -> Floats:
        sample, weights = self.sample, self.estimator.leverage_weights
        e = sample.residuals(self.solution.v_theta)
        _, psi, term = steps.row_terms(sample, weights, e)
        own = sample.event * psi
        # An influence term is the row's own jump, less its exposure times x minus a mean of x.
        centred = steps.influence(sample, weights, e, centred=True)
        exposure, moment = own - term, own * centred - steps.influence(sample, weights, e)
        if sample.has_entries:  # a row's is that at its exit, less that at its entry
            starts = np.flatnonzero(np.r_[True, sample.weight[:-1] > 0])
            exposure, moment = (
                np.add.reduceat(v * np.sign(sample.weight), starts, -1) for v in (exposure, moment)
            )
        scale = np.where(
            exposure > _NO_EXPOSURE * exposure.max(), np.abs(exposure) + 1e-300, np.inf
        )
        return moment / np.sqrt(scale)

    def is_clearly_large(self) -> bool:
        design = self.study.design
        if not design.units.are_plain_rows:
            return is_spread_thinly(design, 1 / PLENTY_OF_UNITS)
        # It takes many rows at this bound to cost many degrees of freedom.
        is_thin = is_spread_thinly(design, _SHARE_OF_ONE_ROW)
        return is_thin or design.effective_events >= PLENTY_OF_UNITS

    def safe_slope(self, sample: Sample) -> float:
        return self.estimator.safe_slope(sample)

    @property
    def _has_steps(self) -> bool:
        """Rounding's and Heller's bandwidths are part of the score, not of its perturbations."""
        return self.sample.h2 is None and not self.solution.smoothing.bandwidth

    def scores(self, points: Floats) -> Floats:
        return self._scores_of(self.sample, points)

    def _scores_of(self, sample: Sample, points: Floats) -> Floats:
        if self._has_steps:
            return steps.scores(sample, self.estimator, points)
        smoothed, points = self.smoothed_score(sample), np.ascontiguousarray(points)
        return np.array([smoothed.sums(point, None)[0] for point in points])

    def reweighted_scores(self, multipliers: Floats) -> Floats:
        sample, weights = self.sample, self.study.units.weights_under(multipliers)
        if self._has_steps and not self.estimator.needs_python:
            e = sample.residuals(self.theta)
            return steps.reweighted_scores(sample, self.estimator, e, weights)
        result = np.zeros((len(weights), len(self.theta)))
        for k in np.flatnonzero(weights.any(axis=1)):
            result[k] = self._scores_of(sample.reweighted(weights[k]), self.theta[None])[0]
        return result

    def score_norm(self) -> float:
        """The length of the standardised score at the estimate."""
        solution, smoothing = self.solution, self.solution.smoothing
        if not is_positive_definite(solution.score_cov):
            return math.nan
        if solution.is_smoothed:
            by_route = replace(smoothing, evaluation=smoothing.route)
            walk = walk_on(self.sample, self.estimator, by_route)
            score = walk.sums(self.theta, smoothing.matrix)[0]
        else:
            score = steps.scores(self.sample, self.estimator, self.theta[None])[0]
        return length(inverse_root(solution.score_cov) @ score)

    def classical_refit(self, sample: Sample, start: Floats, target: Floats) -> Floats | None:
        slack = max(1.0, float(sample.weight.max() / self.sample.weight.max()))
        found = self.estimator.unsmoothed_refit(sample, start, self.pilot(), target, slack)
        return None if found.trouble else found.theta

    def is_identified(self, sample: Sample) -> bool:
        return is_regular(sample.event_covariance)

    def formula_score_cov(self, kind: str) -> Floats:
        self.require_independent_rows(kind)
        sample, e = self.sample, self.sample.residuals(self.theta)
        if kind == "residual":
            return self.estimator.residual_score_cov(sample, e)
        if sample.h2 is None:
            risk, passed = score_cov.plain_risk_sets(sample, self.estimator, e)
        else:
            walk = self.smoothed_score(sample)
            walk.sums(self.theta, self.solution.smoothing.matrix)
            risk, passed = walk.risk_sets()
        if kind == "events":
            return score_cov.events(sample, risk)
        return score_cov.plugin(sample, risk, passed)

    def zeng_lin_scale(self) -> float | None:
        log_unit = self.study.transform.log_unit  # their tables are on natural logs
        if log_unit is None:
            return None
        return self.estimator.zeng_lin_scale(self.sample, self.study.y_spread * log_unit)
