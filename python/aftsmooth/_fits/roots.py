"""Roots of a study's smoothed AFT scores."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _core
from .._estimators.base import Estimator
from .._estimators.gehan import GEHAN
from .._linalg import is_positive_definite
from .._scores import routing
from .._scores.paths import PathWalk
from .._scores.routing import Plan
from .._scores.smoothed import Walk, narrow_shares
from .._solvers.newton_steps import Guess, Precision, Problem, solve
from .._solvers.sandwich import Linearisation
from .._study.sample import Sample
from .._study.study import Study
from .._study.units import Units
from .._types import Floats
from .settings import AFTSettings
from .solution import Smoothing
from .start import least_squares_start

ROUGH = Precision(100, 0.05)  # a start needs to be right only to a fraction of a standard error
_EVENTS_FOR_ANY_SMOOTHING = 2000  # with more, a start needs no V: a guessed covariance will do
_WITHIN_ONE_SE = Precision(100, 1.0)
# A large sample starts from a part of itself, which must stand for every column and stratum.
_SUBSAMPLE_SHARE, _SUBSAMPLE_EVENTS, _MOST_SHARE = 1 / 32, 500, 1 / 6  # the events are a column's
_SUBSAMPLE_STRATA, _LEAST_VARIANCE = 10, 0.05
_CHANCE = 6  # standard deviations, by which its counts and its columns' sums may be off
_SUBSAMPLE_PRECISION = Precision(20, 1.0, 1.0)
_CORRECTION_TOL = 0.02  # a pairwise step that is this short leaves an error far below it


class Start(NamedTuple):
    guess: Guess
    smoothing: Smoothing


class SmoothedRoot(NamedTuple):
    theta: Floats
    linear: Linearisation
    smoothing: Smoothing
    v_theta: Floats

    @property
    def is_usable(self) -> bool:
        return self.linear.trouble is None and is_positive_definite(self.linear.cov)


def walk_on(
    sample: Sample, estimator: Estimator, smoothing: Smoothing, units: Units | None = None
) -> Walk | PathWalk:
    def fixed(rows: Sample, plan: Plan | None) -> Walk:
        walk = partial(Walk, rows, estimator, smoothing.evaluation, bandwidth=smoothing.bandwidth)
        if not smoothing.is_narrow:
            return walk(plan=plan, units=units)
        for_root, for_slope = narrow_shares(len(sample.x))
        for_root *= smoothing.sharpening
        return walk(plan=plan, units=units, share=for_root, wider=walk(share=for_slope))

    plan = smoothing.plan
    if plan is not None and len(plan.windows) != sample.n_strata:  # a resample can lose one
        plan = None
    return fixed(sample, plan) if sample.paths is None else PathWalk(sample, fixed, plan, units)


def find_root(
    study: Study, estimator: Estimator, start: Start, precision: Precision
) -> SmoothedRoot:
    sample, smoothing = study.sample, start.smoothing
    walk = walk_on(sample, estimator, smoothing, study.units)
    problem = Problem(walk, sample.n_events, True, safe_slope=estimator.safe_slope(sample))
    root = solve(problem, precision, start.guess, smoothing.matrix, adapt=smoothing.adapts)
    smoothing = replace(smoothing, matrix=root.smoothing, route=walk.route, plan=walk.plan)
    return SmoothedRoot(root.theta, root.linear, smoothing, root.v_theta)


def refined(
    study: Study, estimator: Estimator, root: SmoothedRoot, precision: Precision
) -> SmoothedRoot:
    """The root after pairwise steps, where its cells are too rough for "auto"."""
    smoothing = root.smoothing
    if smoothing.evaluation != "auto" or smoothing.route == "pairs" or not root.is_usable:
        return root
    if not routing.are_cells_too_rough(study.sample, estimator, smoothing.plan, root.linear.cov):
        return root
    cov = smoothing.matrix if smoothing.adapts and smoothing.matrix is not None else root.linear.cov
    by_pairs = Start(Guess(root.theta, cov), replace(smoothing, evaluation="pairs"))
    is_exact = routing.is_held_to_tol(study.sample)
    if smoothing.is_narrow or not is_exact:
        tol = max(precision.tol, _CORRECTION_TOL)
        precision = Precision(precision.max_iter, tol, tol)
    last = find_root(study, estimator, by_pairs, precision)
    return last._replace(
        linear=last.linear._replace(n_iter=root.linear.n_iter + last.linear.n_iter),
        smoothing=replace(last.smoothing, evaluation="pairs" if is_exact else "auto"),
    )


def _looks_random(part: Sample, sample: Sample, share: float) -> bool:
    """Tied rows are picked all or none, as are those of one level that one date censors."""
    expected = share * np.array([sample.n_events, sample.n_obs])
    excess = (np.array([part.n_event_rows, len(part.y)]) - expected) / np.sqrt(expected)
    imbalance = part.x.sum(axis=1) / np.sqrt(expected[1])
    return bool(np.abs(np.r_[excess, imbalance]).max() < _CHANCE)


def _subsample_root(study: Study) -> Guess | None:
    """Gehan's root on a few of the rows, with its covariance scaled to all of them.

    The rows are picked by the far digits of their values, which neither order nor units change.
    """
    sample, units = study.sample, study.units
    if (
        not units.are_plain_rows
        or units.sizes is not None
        or study.has_heavy_ties
        or study.resolution
    ):
        return None
    if sample.largest_stratum * _SUBSAMPLE_STRATA < len(sample.y):
        return None
    share = max(_SUBSAMPLE_SHARE, _SUBSAMPLE_EVENTS * len(sample.x) / sample.n_events)
    if share >= _MOST_SHARE:
        return None
    part = sample.subset(_core.picked_rows(sample.y, sample.x[-1], share))
    if not _looks_random(part, sample, share):
        return None
    part = replace(part, n_obs=len(part.y), n_events=part.n_event_rows)
    if not _core.has_eigenvalues_above(part.event_covariance, _LEAST_VARIANCE):
        return None
    guess, own = least_squares_start(part), Units(None, part.weight, None, None, None, False)
    problem = Problem(Walk(part, GEHAN, "sweeps", units=own), part.n_events, True)
    root = solve(problem, _SUBSAMPLE_PRECISION, guess, guess.cov, adapt=False)
    is_usable = root.linear.trouble is None and is_positive_definite(root.linear.cov)
    return Guess(root.theta, root.linear.cov * (len(part.y) / len(sample.y))) if is_usable else None


def starting_point(
    study: Study, settings: AFTSettings, *, from_gehan: bool, is_narrow: bool = False
) -> Start:
    """Gehan's score is monotone, so its root leads the others to their consistent one."""
    sample = study.sample
    guess, init, evaluation = settings.guess, settings.init, settings.evaluation
    if guess is None and init is None and routing.is_large(sample):
        guess = _subsample_root(study)
    from_gehan, guess = from_gehan and guess is None, guess or least_squares_start(sample)
    smoothing = Smoothing(
        guess.cov, evaluation=routing.evaluation_for(study, evaluation), is_narrow=is_narrow
    )
    if init is not None:
        return Start(Guess(np.linalg.solve(study.to_user, init), guess.cov), smoothing)
    if not from_gehan:
        return Start(guess, smoothing)
    if sample.n_events > _EVENTS_FOR_ANY_SMOOTHING:
        problem = Problem(walk_on(sample, GEHAN, smoothing), sample.n_events)
        theta = solve(problem, _WITHIN_ONE_SE, guess, guess.cov, adapt=False).theta
        return Start(Guess(theta, guess.cov), smoothing)
    root = find_root(study, GEHAN, Start(guess, smoothing), ROUGH)
    cov = root.smoothing.matrix
    cov = guess.cov if cov is None or root.linear.trouble else cov
    return Start(Guess(root.theta, cov), replace(root.smoothing, matrix=cov))
