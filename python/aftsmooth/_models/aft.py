"""The AFT model: from the options to a root of the chosen score."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from .._data.sample import Sample
from .._data.study import Study
from .._data.whitening import event_covariance, is_regular
from .._errors import InputError, check_number
from .._scores import score_cov, steps
from .._scores.estimators import GEHAN, Estimator
from .._scores.plan import Plan
from .._scores.smoothed import SmoothedScore
from .._solvers import classical
from .._solvers.covariance import Linearisation, inverse_root
from .._solvers.newton import Newton, Root
from .._storage import picklable
from .._types import Floats
from .._variance.method import is_positive_definite
from .regression import Outcome, Regression, least_squares_start

# A start needs to be right only to a fraction of a standard error.
_START_TOL, _START_ITERATIONS = 0.05, 100
# A pairwise step that is this short leaves an error far below it.
_CORRECTION_TOL = 0.02
_RAN_AWAY = (
    "the smoothing matrix grew without bound, as it can when a few rows have great leverage, so "
    "it was held at its starting value; check the covariates for outliers"
)


@dataclass(frozen=True)
class Heller:
    """Heller's (2007) smoothing, Phi((e_j - e_i) / bandwidth), on the scale of g(time).

    The default bandwidth is s * n**-0.26, with s the standard deviation of the events' Gehan
    residuals.
    """

    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth)


@dataclass(frozen=True)
class AFTSettings:
    estimator: Estimator
    smooth: bool | Heller | Floats
    evaluation: str
    init: Floats | None
    max_iter: int
    tol: float


def _ran_away(root: Root, start: Floats) -> bool:
    return root.smoothing is not None and bool(root.smoothing.trace() > 100 * start.trace())


class AFTModel(Regression):
    def __init__(self, study: Study, settings: AFTSettings) -> None:
        self.study, self.to_user, self.estimator = study, study.to_user, settings.estimator
        self.is_smoothed = settings.smooth is not False
        self.adapts = isinstance(settings.smooth, bool)
        self.bandwidth, self.route = 0.0, "pairs"
        self._plan: Plan | None = None  # the latest cells, which nearby points can use again
        self._evaluation = settings.evaluation
        is_lattice = study.has_heavy_ties and study.resolution is None
        if is_lattice and self._evaluation == "auto" and len(self.sample.y) <= 50_000:
            self._evaluation = "pairs"  # cells would smooth the ties that are to stay
        if self.is_smoothed:
            self._fit_smoothed(settings)
        else:
            self._fit_classical(settings)

    def smoothed_score(self, sample: Sample, estimator: Estimator | None = None) -> SmoothedScore:
        score = SmoothedScore(sample, estimator or self.estimator, self._evaluation, self.bandwidth)
        if len(sample.bounds) == len(self.sample.bounds):  # a resample can lose a stratum
            score.plan = self._plan
        return score

    def newton(
        self, sample: Sample, max_iter: int, tol: float, estimator: Estimator | None = None
    ) -> Newton[Any]:
        estimator = estimator or self.estimator
        newton = Newton(self.smoothed_score(sample, estimator), sample.n_events, max_iter, tol)
        if estimator.is_buckley_james:  # the least-squares step of the classical iteration
            newton.safe_slope = sample.weight.sum() * np.eye(len(sample.x))
        return newton

    def _solve(
        self, estimator: Estimator, theta: Floats, cov: Floats, max_iter: int, tol: float,
        fixed: Floats | None = None, *, is_start: bool = False,
    ) -> Root:  # fmt: skip
        newton = self.newton(self.sample, max_iter, tol, estimator)
        newton.score_cov = self._noting_route
        adapt = fixed is None and not self.bandwidth
        root = newton.solve(theta, cov, cov if adapt else fixed, adapt=adapt)
        score = cast(SmoothedScore, newton.evaluate)
        self._plan = score.plan
        if is_start or root.linear.trouble or not is_positive_definite(root.linear.cov):
            return root
        if not score.switch_to_pairs(root.linear.cov):
            return root
        newton.tol = newton.cov_tol = max(tol, _CORRECTION_TOL)
        cov = root.smoothing if adapt and root.smoothing is not None else root.linear.cov
        last = newton.solve(root.theta, cov, root.smoothing, adapt=adapt)
        n_iter = root.linear.n_iter + last.linear.n_iter
        return last._replace(linear=last.linear._replace(n_iter=n_iter))

    def _noting_route(self, point: Any) -> Floats:
        self.route = point.route
        return self.score_cov_at(point)

    def _start(self, init: Floats | None, *, from_gehan: bool) -> tuple[Floats, Floats]:
        """Gehan's score is monotone, so its root leads the others to their consistent one."""
        theta, cov = least_squares_start(self.sample)
        if init is not None:
            return np.linalg.solve(self.to_user, init), cov
        if not from_gehan:
            return theta, cov
        if self.sample.n_events > 2000:  # no need for V: the rough covariance smooths enough
            newton = self.newton(self.sample, _START_ITERATIONS, 1.0, GEHAN)
            return newton.solve(theta, cov, cov, adapt=False).theta, cov
        root = self._solve(GEHAN, theta, cov, _START_ITERATIONS, _START_TOL, is_start=True)
        return root.theta, cov if root.smoothing is None or root.linear.trouble else root.smoothing

    def _fit_smoothed(self, settings: AFTSettings) -> None:
        smooth, estimator, fixed = settings.smooth, self.estimator, None
        needs_bandwidth = isinstance(smooth, Heller) and smooth.bandwidth is None
        theta, cov = self._start(
            settings.init, from_gehan=needs_bandwidth or not estimator.is_gehan
        )
        method = "induced smoothing"
        if isinstance(smooth, Heller):
            if smooth.bandwidth is None:
                gehan = theta if settings.init is None else self._start(None, from_gehan=True)[0]
                self.bandwidth = self._heller_bandwidth(gehan)
            else:
                self.bandwidth = smooth.bandwidth / self.study.y_spread
            method = f"Heller's smoothing, bandwidth {self.bandwidth * self.study.y_spread:.4g}"
        elif isinstance(smooth, np.ndarray):
            from_user = np.linalg.inv(self.to_user)
            fixed, method = from_user @ smooth @ from_user.T, "fixed smoothing matrix"
            if not is_positive_definite(fixed[::-1, ::-1]):
                raise InputError("The smoothing matrix is singular on the scale of these columns.")
        if estimator.is_buckley_james and settings.max_iter == 1:
            self._one_step(theta, cov, cov if self.adapts else fixed, method)
        else:
            root = self._solve(estimator, theta, cov, settings.max_iter, settings.tol, fixed)
            if root.linear.trouble and self.adapts and _ran_away(root, cov):
                # Wider smoothing flattens the score, which widens it again, and so on.
                self.adapts, method = False, "fixed smoothing matrix"
                root = self._solve(estimator, theta, cov, settings.max_iter, settings.tol, cov)
                trouble = root.linear.trouble or _RAN_AWAY
                root = root._replace(linear=root.linear._replace(trouble=trouble))
            self.use_sandwich_of(root)
            self._pilot = root.linear._replace(trouble=None)  # the outcome reports it, once
            self.theta = root.theta
            self.outcome = Outcome(method, root.linear.n_iter, root.linear.trouble)

    def _heller_bandwidth(self, theta: Floats) -> float:
        sample, units = self.sample, self.study.units
        e, failed = sample.residuals(theta), sample.weight * sample.event
        sums, totals = (np.add.reduceat(v, sample.bounds[:-1]) for v in (failed * e, failed))
        e -= np.repeat(sums / np.where(totals > 0, totals, 1.0), np.diff(sample.bounds))
        variance = np.sum(failed * e**2) / totals.sum() * sample.n_events / (sample.n_events - 1)
        n = sample.n_obs if units.cluster is None else units.n_units
        return float(max(math.sqrt(variance), 1e-9) * n**-0.26)

    def _one_step(self, theta: Floats, cov: Floats, smoothing: Floats | None, method: str) -> None:
        """Wang, Zhao and Fu's single imputation and least-squares fit."""
        point = self.smoothed_score(self.sample)(theta, smoothing)
        self.route, self.theta = point.route, theta - point.score / self.sample.weight.sum()
        linear = Linearisation(point.slope, self.score_cov_at(point), cov)
        self._root = Root(theta, linear, smoothing, theta)
        self.outcome = Outcome(f"{method}, one step", 1, None)

    def _fit_classical(self, settings: AFTSettings) -> None:
        sample, estimator = self.sample, self.estimator
        max_iter, tol = settings.max_iter, settings.tol
        start, cov = self._start(settings.init, from_gehan=not estimator.is_gehan)
        root = self._root = self._solve(
            estimator, start, cov, _START_ITERATIONS, _START_TOL, is_start=True
        )
        linear = root.linear
        is_usable = linear.trouble is None and is_positive_definite(linear.cov)
        if not is_usable:
            point = self.smoothed_score(sample)(start, cov)
            slope = point.slope if is_positive_definite(point.slope) else np.eye(len(cov))
            linear = Linearisation(slope, slope @ cov @ slope.T, cov)
            self._root = Root(start, linear, cov, start)
        theta = self._root.theta
        if estimator.is_gehan:
            found = classical.exact_gehan(sample, theta, linear)
        elif not estimator.is_buckley_james:
            found = classical.weighted_logrank(sample, estimator, theta, linear, max_iter, tol)
        elif sample.n_obs <= classical.MAX_ITERATED_ROWS or not is_usable:
            found = classical.buckley_james(sample, start, linear.cov, max_iter, tol)
        else:
            found = classical.near_root(sample, estimator, theta, linear, max_iter, tol)
        gap = math.hypot(*(inverse_root(linear.cov) @ (found.theta - theta)))
        if is_usable and sample.n_events > 5000 and gap < 0.001 * math.sqrt(sample.n_events):
            self.use_sandwich_of(root)  # it is the same there to a part in a thousand
        self.theta = found.theta.copy()
        self.outcome = Outcome(f"unsmoothed, {found.method}", found.n_iter, found.trouble)

    def scores(self, points: Floats) -> Floats:
        return self._scores_of(self.sample, points)

    def reweighted_scores(self, multipliers: Floats) -> Floats:
        sample, weights = self.sample, self.study.units.weights_under(multipliers)
        if sample.h2 is None and not self.bandwidth and self.estimator.function is None:
            e = sample.residuals(self.theta)
            return steps.reweighted_scores(sample, self.estimator, e, weights)
        result = np.zeros((len(weights), len(self.theta)))
        for k in np.flatnonzero(weights.any(axis=1)):
            result[k] = self._scores_of(sample.reweighted(weights[k]), self.theta[None])[0]
        return result

    def _scores_of(self, sample: Sample, points: Floats) -> Floats:
        if sample.h2 is None and not self.bandwidth:
            return steps.scores(sample, self.estimator, points)
        # These bandwidths are part of the estimator: perturbations do not supply them.
        smoothed = self.smoothed_score(sample)
        return np.array([smoothed(point, None).score for point in points])

    def score_at_estimate(self) -> Floats:
        if self.is_smoothed:
            smoothed = SmoothedScore(self.sample, self.estimator, self.route, self.bandwidth)
            smoothed.plan = self._plan
            return smoothed(self.theta, self._root.smoothing).score
        return steps.scores(self.sample, self.estimator, self.theta[None])[0]

    def classical_refit(self, sample: Sample, start: Floats, target: Floats) -> Floats | None:
        if self.estimator.is_gehan:
            found = classical.exact_gehan(sample, start, self.pilot(), target)
        else:
            # A resample's heavier rows make larger jumps.
            slack = max(1.0, float(sample.weight.max() / self.sample.weight.max()))
            found = classical.near_root(
                sample, self.estimator, start, self.pilot(), 40, 0, target, slack
            )
        return None if found.trouble else found.theta

    def is_identified(self, sample: Sample) -> bool:
        return is_regular(event_covariance(sample))

    def formula_score_cov(self, kind: str) -> Floats:
        self.require_independent_rows(kind)
        sample, e = self.sample, self.sample.residuals(self.theta)
        if kind == "residual":
            if not self.estimator.is_buckley_james:
                raise InputError("score_cov='residual' is for Buckley-James. Use 'plugin' instead.")
            return score_cov.residual(sample, e)
        if sample.h2 is None:
            risk, passed = score_cov.plain_risk_sets(sample, self.estimator, e)
        else:
            risk, passed = self.smoothed_score(sample)(self.theta, self._root.smoothing).risk_sets()
        if kind == "events":
            return score_cov.events(sample, risk)
        return score_cov.plugin(sample, risk, passed)

    def zeng_lin_scale(self) -> float | None:
        if self.study.transform.log_unit is None:
            return None
        # Their tables are on natural logs, with Gehan's psi the share at risk.
        spread = self.study.y_spread * self.study.transform.log_unit
        if self.estimator.is_gehan:
            return self.sample.n_obs / (len(self.sample.bounds) - 1) / spread
        return 1 / spread**2 if self.estimator.is_buckley_james else 1 / spread

    def storable(self) -> AFTModel:
        stored = copy.copy(self)
        if self.estimator.function is not None:
            stored.estimator = replace(self.estimator, function=picklable(self.estimator.function))
        return stored
