"""Roots of a study's smoothed AFT scores."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._estimators.base import Estimator
from .._estimators.gehan import GEHAN
from .._linalg import is_positive_definite
from .._scores import routing
from .._scores.narrow import NarrowWalk
from .._scores.smoothed import SmoothedScore, Walk
from .._solvers.newton_steps import Guess, Precision, Problem, solve
from .._solvers.sandwich import Linearisation
from .._study.sample import Sample
from .._study.study import Study
from .._types import Floats
from .solution import Smoothing
from .start import least_squares_start

ROUGH = Precision(100, 0.05)  # a start needs to be right only to a fraction of a standard error
_EVENTS_FOR_ANY_SMOOTHING = 2000  # with more, a start needs no V: a guessed covariance will do
_WITHIN_ONE_SE = Precision(100, 1.0)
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


def walk_on(sample: Sample, estimator: Estimator, smoothing: Smoothing) -> Walk | NarrowWalk:
    score, plan = SmoothedScore(sample, estimator, smoothing.evaluation, smoothing.bandwidth), None
    if smoothing.plan is not None and len(smoothing.plan.windows) == sample.n_strata:
        plan = smoothing.plan  # a resample can lose a stratum
    return (NarrowWalk if smoothing.is_narrow else Walk)(score, plan)


def score_cov_at(study: Study, point: Any) -> Floats:
    return study.units.covariance(point.influence(), study.sample.n_threads)


def find_root(
    study: Study, estimator: Estimator, start: Start, precision: Precision
) -> SmoothedRoot:
    sample, smoothing = study.sample, start.smoothing
    walk, score_cov = walk_on(sample, estimator, smoothing), partial(score_cov_at, study)
    problem = Problem(walk, sample.n_events, score_cov, safe_slope=estimator.safe_slope(sample))
    root = solve(problem, precision, start.guess, smoothing.matrix, adapt=smoothing.adapts)
    smoothing = replace(smoothing, matrix=root.smoothing, route=walk.route, plan=walk.plan)
    return SmoothedRoot(root.theta, root.linear, smoothing, root.v_theta)


def find_accurate_root(
    study: Study, estimator: Estimator, start: Start, precision: Precision
) -> SmoothedRoot:
    """As `find_root`, but ending with pairwise steps where cells are too rough for "auto"."""
    root = find_root(study, estimator, start, precision)
    smoothing = root.smoothing
    if smoothing.evaluation != "auto" or not root.is_usable:
        return root
    if not routing.are_cells_too_rough(study.sample, estimator, smoothing.plan, root.linear.cov):
        return root
    cov = smoothing.matrix if smoothing.adapts and smoothing.matrix is not None else root.linear.cov
    by_pairs = Start(Guess(root.theta, cov), replace(smoothing, evaluation="pairs"))
    tol = max(precision.tol, _CORRECTION_TOL)
    last = find_root(study, estimator, by_pairs, Precision(precision.max_iter, tol, tol))
    return last._replace(
        linear=last.linear._replace(n_iter=root.linear.n_iter + last.linear.n_iter),
        smoothing=replace(last.smoothing, evaluation="auto"),
    )


def starting_point(
    study: Study, evaluation: str, init: Floats | None, *, from_gehan: bool, is_narrow: bool = False
) -> Start:
    """Gehan's score is monotone, so its root leads the others to their consistent one."""
    sample, guess = study.sample, least_squares_start(study.sample)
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
