"""The classical AFT fits. Each starts from a smoothed root and its linearisation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._estimators.base import Guide
from .._linalg import inverse_root, is_positive_definite, length
from .._scores import routing
from .._solvers.sandwich import Linearisation
from .._study.study import Study
from .narrowing import choose_width
from .roots import ROUGH, SmoothedRoot, Start, find_root, starting_point, walk_on
from .settings import AFTSettings
from .solution import Outcome, Solution

# With this many events, and roots this close in spreads of the errors, the smoothed root's
# sandwich is the unsmoothed one's to a part in a thousand.
_EVENTS_TO_SHARE, _SHARED_DISTANCE = 5000, 0.001


class _Attempt(NamedTuple):
    start: Start
    root: SmoothedRoot
    has_stalled: bool = False  # no matrix is held here, so only a settled root can guide


def _attempt(study: Study, settings: AFTSettings, is_narrow: bool) -> _Attempt:
    from_gehan = not settings.estimator.is_monotone
    start = starting_point(study, settings, from_gehan=from_gehan, is_narrow=is_narrow)
    return _Attempt(start, find_root(study, settings.estimator, start, ROUGH))


def fit_unsmoothed(study: Study, settings: AFTSettings) -> Solution:
    sample, estimator = study.sample, settings.estimator
    attempt = partial(_attempt, study, settings)
    start, root, _ = choose_width(study, estimator, settings.small_sample, attempt)
    theta, cov = start.guess
    smoothing, guide = root.smoothing, Guide(theta, root.theta, root.linear, True)
    if not root.is_usable:
        walk = walk_on(sample, estimator, smoothing)
        walk.sums(theta, cov)
        slope = walk.sandwich_slope()
        slope = slope if is_positive_definite(slope) else np.eye(len(cov))
        guide = Guide(theta, theta, Linearisation(slope, slope @ cov @ slope.T, cov), False)
        smoothing = replace(smoothing, matrix=cov)
    found = estimator.unsmoothed_root(sample, guide, settings.precision)
    theta, sandwich, v_theta = found.theta.copy(), None, found.theta
    if guide.has_converged and sample.n_events > _EVENTS_TO_SHARE:
        gap = length(inverse_root(root.linear.cov) @ (theta - root.theta))
        if gap < _SHARED_DISTANCE * math.sqrt(sample.n_events):
            sandwich, v_theta = root.linear, root.v_theta
    if smoothing.evaluation == "auto" and routing.is_held_to_tol(sample):
        smoothing = replace(smoothing, evaluation="pairs", route="pairs")  # for the sandwich
    outcome = Outcome(f"unsmoothed, {found.method}", found.n_iter, found.trouble)
    score_cov = guide.linear.score_cov
    return Solution(
        theta, outcome, False, smoothing, score_cov, sandwich, v_theta, theta, settings.small_sample
    )
