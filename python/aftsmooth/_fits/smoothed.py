"""The smoothed AFT fits, among them the default."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._linalg import is_positive_definite
from .._solvers.sandwich import COLLAPSED
from .._study.study import Study
from .._study.support import lone_units
from .._types import Floats
from .narrowing import choose_width, sharpened
from .roots import ROUGH, SmoothedRoot, Start, find_root, refined, starting_point, walk_on
from .settings import AFTSettings, Heller
from .solution import Outcome, Solution

_HELLERS_POWER = -0.26  # of n, in his bandwidth
_RUNAWAY_GROWTH = 100  # of the smoothing matrix: tenfold in standard errors
_FIXED = "fixed smoothing matrix"
_RAN_AWAY = (
    "the smoothing matrix grew without bound, as it can when a few rows have great leverage, so "
    "it was held at its starting value; check the covariates for outliers"
)


class _Attempt(NamedTuple):
    start: Start
    method: str
    root: SmoothedRoot  # perhaps from cells that are too rough to end on
    has_stalled: bool  # near the root, under a noisy matrix that can be held


def fit_smoothed(study: Study, settings: AFTSettings) -> Solution:
    """The papers' fit, or the narrow one where that is asked for or needed."""
    attempt = partial(_attempt, study, settings)
    mode = settings.small_sample if settings.smooth is True else False
    chosen = choose_width(study, settings.estimator, mode, attempt)
    if _is_one_step(settings):
        return _one_step(study, settings, chosen)
    start, method, root, _ = chosen
    estimator, precision = settings.estimator, settings.precision
    root = refined(study, estimator, root, precision)
    trouble, ran_away = root.linear.trouble, _ran_away(root, start)
    if trouble and (ran_away or _is_erratic(study, settings, start)):
        held = Start(start.guess, replace(root.smoothing, matrix=start.guess.cov, adapts=False))
        root = refined(study, estimator, find_root(study, estimator, held, precision), precision)
        # With entries the start is a Weibull fit's covariance, which is a sound one to hold.
        is_doubtful = ran_away and settings.guess is None
        method, trouble = _FIXED, root.linear.trouble or (_RAN_AWAY if is_doubtful else None)
    linear = root.linear._replace(trouble=None)  # the outcome reports it, once
    return Solution(
        root.theta, Outcome(method, linear.n_iter, trouble), True, root.smoothing,
        linear.score_cov, linear, root.v_theta, root.theta, settings.small_sample,
    )  # fmt: skip


def _is_erratic(study: Study, settings: AFTSettings, start: Start) -> bool:
    """Whether the covariance may never settle, though the estimate is sound."""
    if settings.small_sample is False or not start.smoothing.adapts:
        return False
    is_noisy = _is_noisy(settings, start) or study.sample.has_entries
    return is_noisy or lone_units(study.design) is not None


def _is_noisy(settings: AFTSettings, start: Start) -> bool:
    return start.smoothing.is_narrow and not settings.estimator.is_monotone


def _is_one_step(settings: AFTSettings) -> bool:
    return settings.estimator.is_least_squares and settings.precision.max_iter == 1


def _attempt(study: Study, settings: AFTSettings, is_narrow: bool) -> _Attempt:
    start, method = _start_as_asked(study, settings, is_narrow)
    start = Start(start.guess, sharpened(start.smoothing, study.sample, settings.estimator))
    precision = ROUGH if _is_one_step(settings) else settings.precision
    root = find_root(study, settings.estimator, start, precision)
    is_unsettled = _is_noisy(settings, start) and root.linear.trouble not in (None, COLLAPSED)
    is_near = is_unsettled and is_positive_definite(root.linear.cov) and not _ran_away(root, start)
    return _Attempt(start, method, root, is_near and not study.sample.has_entries)


def _start_as_asked(study: Study, settings: AFTSettings, is_narrow: bool) -> tuple[Start, str]:
    """The start under the kind of smoothing that `smooth` names, and that kind in words."""
    smooth = settings.smooth
    needs_bandwidth = isinstance(smooth, Heller) and smooth.bandwidth is None
    from_gehan = needs_bandwidth or not settings.estimator.is_monotone
    guess, smoothing = start = starting_point(
        study, settings, from_gehan=from_gehan, is_narrow=is_narrow
    )
    if isinstance(smooth, Heller):
        if smooth.bandwidth is not None:
            bandwidth = smooth.bandwidth / study.y_spread
        else:
            if settings.init is not None:
                start = starting_point(study, replace(settings, init=None), from_gehan=True)
            bandwidth = _heller_bandwidth(study, start.guess.theta)
        smoothing = replace(start.smoothing, matrix=None, adapts=False, bandwidth=bandwidth)
        method = f"Heller's smoothing, bandwidth {bandwidth * study.y_spread:.4g}"
        return Start(guess, smoothing), method
    if isinstance(smooth, np.ndarray):
        from_user = np.linalg.inv(study.to_user)
        matrix = from_user @ smooth @ from_user.T
        if not is_positive_definite(matrix):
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
    """Wider smoothing flattens the score, which widens it again, and so on."""
    matrix = root.smoothing.matrix
    if matrix is None or not root.smoothing.adapts:
        return False
    return bool(matrix.trace() > _RUNAWAY_GROWTH * start.guess.cov.trace())


def _one_step(study: Study, settings: AFTSettings, attempt: _Attempt) -> Solution:
    """Wang, Zhao and Fu's single imputation and least-squares fit."""
    sample, (guess, smoothing) = study.sample, attempt.start
    walk = walk_on(sample, settings.estimator, smoothing)
    theta = guess.theta - walk.sums(guess.theta, smoothing.matrix)[0] / sample.weight.sum()
    score_cov = study.units.covariance(walk.influence(), sample.n_threads)
    return Solution(
        theta, Outcome(f"{attempt.method}, one step", 1, None), True,
        replace(smoothing, route=walk.route), score_cov, None, theta, theta, settings.small_sample,
    )  # fmt: skip
