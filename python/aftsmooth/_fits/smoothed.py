"""The smoothed AFT fits, among them the default."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._linalg import inverse_or_nan, is_positive_definite
from .._solvers.sandwich import Linearisation, sandwich
from .._study.study import Study
from .._types import Floats
from .narrowing import needs_narrowing
from .roots import SmoothedRoot, Start, find_accurate_root, score_cov_at, starting_point, walk_on
from .settings import AFTSettings, Heller
from .solution import Outcome, Solution

_HELLERS_POWER = -0.26  # of n, in his bandwidth
_RUNAWAY_GROWTH = 100  # of the smoothing matrix: tenfold in standard errors
_FIXED = "fixed smoothing matrix"
_RAN_AWAY = (
    "the smoothing matrix grew without bound, as it can when a few rows have great leverage, so "
    "it was held at its starting value; check the covariates for outliers"
)


def fit_smoothed(study: Study, settings: AFTSettings) -> Solution:
    """The papers' fit, or the narrow one where that is asked for or needed."""
    may_narrow = settings.smooth is True and settings.small_sample is not False
    if may_narrow and settings.small_sample is True:
        return _fit(study, settings, is_narrow=True)[0]
    papers, root = _fit(study, settings, is_narrow=False)
    if not (may_narrow and needs_narrowing(study, settings.estimator, root)):
        return papers
    narrow = _fit(study, settings, is_narrow=True)[0]
    return papers if narrow.outcome.trouble and not root.is_usable else narrow


def _fit(study: Study, settings: AFTSettings, *, is_narrow: bool) -> tuple[Solution, SmoothedRoot]:
    estimator, precision = settings.estimator, settings.precision
    start, method = _start_as_asked(study, settings, is_narrow)
    if estimator.is_least_squares and precision.max_iter == 1:
        return _one_step(study, settings, start, method)
    first = root = find_accurate_root(study, estimator, start, precision)
    trouble, ran_away = root.linear.trouble, _ran_away(root, start)
    if trouble and (ran_away or (is_narrow and not estimator.is_monotone)):
        # Wider smoothing flattens the score, which widens it again, and so on.
        held = replace(root.smoothing, matrix=start.guess.cov, adapts=False)
        root = find_accurate_root(study, estimator, Start(start.guess, held), precision)
        method, trouble = _FIXED, root.linear.trouble or (_RAN_AWAY if ran_away else None)
    linear = root.linear._replace(trouble=None)  # the outcome reports it, once
    return Solution(
        root.theta, Outcome(method, linear.n_iter, trouble), True, root.smoothing,
        linear.score_cov, linear, root.v_theta, root.theta, settings.small_sample,
    ), first  # fmt: skip


def _start_as_asked(study: Study, settings: AFTSettings, is_narrow: bool) -> tuple[Start, str]:
    """The start under the kind of smoothing that `smooth` names, and that kind in words."""
    smooth, evaluation = settings.smooth, settings.evaluation
    needs_bandwidth = isinstance(smooth, Heller) and smooth.bandwidth is None
    from_gehan = needs_bandwidth or not settings.estimator.is_monotone
    guess, smoothing = start = starting_point(
        study, evaluation, settings.init, from_gehan=from_gehan, is_narrow=is_narrow
    )
    if isinstance(smooth, Heller):
        if smooth.bandwidth is not None:
            bandwidth = smooth.bandwidth / study.y_spread
        else:
            if settings.init is not None:
                start = starting_point(study, evaluation, None, from_gehan=True)
            bandwidth = _heller_bandwidth(study, start.guess.theta)
        smoothing = replace(start.smoothing, matrix=None, adapts=False, bandwidth=bandwidth)
        method = f"Heller's smoothing, bandwidth {bandwidth * study.y_spread:.4g}"
        return Start(guess, smoothing), method
    if isinstance(smooth, np.ndarray):
        from_user = np.linalg.inv(study.to_user)
        matrix = from_user @ smooth @ from_user.T
        if not is_positive_definite(matrix[::-1, ::-1]):
            raise InputError("The smoothing matrix is singular on the scale of these columns.")
        return Start(guess, replace(smoothing, matrix=matrix, adapts=False)), _FIXED
    return start, "induced smoothing"


def _heller_bandwidth(study: Study, theta: Floats) -> float:
    sample, units = study.sample, study.units
    e, failed = sample.residuals(theta), sample.weight * sample.event
    totals = sample.by_stratum(failed)
    e -= sample.to_rows(sample.by_stratum(failed * e) / np.where(totals > 0, totals, 1.0))
    variance = np.sum(failed * e**2) / totals.sum() * sample.n_events / (sample.n_events - 1)
    n = sample.n_obs if units.cluster is None else units.n_units
    return float(max(math.sqrt(variance), 1e-9) * n**_HELLERS_POWER)


def _ran_away(root: SmoothedRoot, start: Start) -> bool:
    matrix = root.smoothing.matrix
    if matrix is None or not root.smoothing.adapts:
        return False
    return bool(matrix.trace() > _RUNAWAY_GROWTH * start.guess.cov.trace())


def _one_step(
    study: Study, settings: AFTSettings, start: Start, method: str
) -> tuple[Solution, SmoothedRoot]:
    """Wang, Zhao and Fu's single imputation and least-squares fit, and where it leads."""
    sample, (guess, smoothing) = study.sample, start
    point = walk_on(sample, settings.estimator, smoothing)(guess.theta, smoothing.matrix)
    theta, score_cov = guess.theta - point.score / sample.weight.sum(), score_cov_at(study, point)
    outcome, smoothing = (
        Outcome(f"{method}, one step", 1, None),
        replace(smoothing, route=point.route),
    )
    linear = Linearisation(point.slope, score_cov, sandwich(point.slope, score_cov))
    limit = guess.theta - inverse_or_nan(point.slope) @ point.score
    return Solution(
        theta, outcome, True, smoothing, score_cov, None, theta, theta, settings.small_sample
    ), SmoothedRoot(limit, linear, smoothing, theta)  # fmt: skip
