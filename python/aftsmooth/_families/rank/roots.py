"""Roots of a design's smoothed scores, and where the search for one starts."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._core.errors import InputError
from ..._core.linalg import is_positive_definite
from ..._core.types import Floats
from ..._design.design import Design
from ..._design.sample import Sample, Units
from ..._estimation.covariance import SandwichParts
from ..._estimation.newton import Guess, Precision, Problem, least_squares_start, newton_root
from .estimators.base import Estimator
from .estimators.gehan import GEHAN
from .scores import routing
from .scores.smoothed import RankSmoothing, SmoothedScore, smoothed_score_on
from .settings import Heller, RankSettings

ROUGH = Precision(100, 0.05)  # a start needs to be right only to a fraction of a standard error
_EVENTS_FOR_ANY_SMOOTHING = 2000  # with more, a start needs no V: a guessed covariance will do
_WITHIN_ONE_SE = Precision(100, 1.0)
# A large sample starts from a part of itself, which must stand for every column and stratum.
_SUBSAMPLE_SHARE, _SUBSAMPLE_EVENTS, _MOST_SHARE = 1 / 32, 500, 1 / 6  # the events are a column's
_SUBSAMPLE_STRATA, _LEAST_VARIANCE = 10, 0.05
_CHANCE = 6  # standard deviations, by which its counts and its columns' sums may be off
_SUBSAMPLE_PRECISION = Precision(max_iter=20, tol=1.0, cov_tol=1.0)
_HELLERS_POWER = -0.26  # of n, in his bandwidth
FIXED_MATRIX = "fixed smoothing matrix"
_CORRECTION_TOL = 0.02  # a pairwise step that is this short leaves an error far below it


class Start(NamedTuple):
    guess: Guess
    smoothing: RankSmoothing


class SmoothedRoot(NamedTuple):
    theta: Floats
    sandwich: SandwichParts
    smoothing: RankSmoothing
    v_theta: Floats

    @property
    def is_usable(self) -> bool:
        return self.sandwich.trouble is None and is_positive_definite(self.sandwich.cov)


def find_root(
    design: Design, estimator: Estimator, start: Start, precision: Precision
) -> SmoothedRoot:
    sample, smoothing = design.sample, start.smoothing
    smoothed = smoothed_score_on(sample, estimator, smoothing, design.units)
    problem = Problem(
        score=smoothed,
        n_events=sample.n_events,
        wants_cov=True,
        safe_slope=estimator.safe_slope(sample),
    )
    root = newton_root(problem, precision, start.guess, smoothing.matrix, adapt=smoothing.adapts)
    smoothing = replace(
        smoothing, matrix=root.smoothing, route=smoothed.route, layout=smoothed.layout
    )
    return SmoothedRoot(
        theta=root.theta, sandwich=root.sandwich, smoothing=smoothing, v_theta=root.v_theta
    )


def refined(
    design: Design, estimator: Estimator, root: SmoothedRoot, precision: Precision
) -> SmoothedRoot:
    """The root after pairwise steps, where its cells are too rough for "auto"."""
    smoothing = root.smoothing
    if smoothing.evaluation != "auto" or smoothing.route == "pairs" or not root.is_usable:
        return root
    if not routing.are_cells_too_rough(
        design.sample, estimator, smoothing.layout, root.sandwich.cov
    ):
        return root
    cov = (
        smoothing.matrix if smoothing.adapts and smoothing.matrix is not None else root.sandwich.cov
    )
    by_pairs = Start(Guess(root.theta, cov), replace(smoothing, evaluation="pairs"))
    is_exact = routing.is_held_to_tol(design.sample)
    if smoothing.is_narrow or not is_exact:
        tol = max(precision.tol, _CORRECTION_TOL)
        precision = Precision(max_iter=precision.max_iter, tol=tol, cov_tol=tol)
    last = find_root(design, estimator, by_pairs, precision)
    return last._replace(
        sandwich=last.sandwich._replace(n_iter=root.sandwich.n_iter + last.sandwich.n_iter),
        smoothing=replace(last.smoothing, evaluation="pairs" if is_exact else "auto"),
    )


def _looks_random(part: Sample, sample: Sample, share: float) -> bool:
    """Tied rows are picked all or none, as are those of one level that one date censors."""
    expected = share * np.array([sample.n_events, sample.n_obs])
    excess = (np.array([part.n_event_rows, len(part.y)]) - expected) / np.sqrt(expected)
    imbalance = part.x.sum(axis=1) / np.sqrt(expected[1])
    return bool(np.abs(np.r_[excess, imbalance]).max() < _CHANCE)


def _subsample_root(design: Design) -> Guess | None:
    """Gehan's root on a few of the rows, with its covariance scaled to all of them.

    The rows are picked by the far digits of their values, which neither order nor units change.
    """
    sample, units = design.sample, design.units
    if (
        not units.are_plain_rows
        or units.sizes is not None
        or design.has_heavy_ties
        or design.resolution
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
    guess, own = (
        least_squares_start(part),
        Units(
            rows=None, weight=part.weight, count=None, cluster=None, labels=None, is_sampled=False
        ),
    )
    problem = Problem(
        score=SmoothedScore(part, GEHAN, "sweeps", units=own),
        n_events=part.n_events,
        wants_cov=True,
    )
    root = newton_root(problem, _SUBSAMPLE_PRECISION, guess, guess.cov, adapt=False)
    is_usable = root.sandwich.trouble is None and is_positive_definite(root.sandwich.cov)
    return (
        Guess(root.theta, root.sandwich.cov * (len(part.y) / len(sample.y))) if is_usable else None
    )


def _starting_point(
    design: Design, settings: RankSettings, *, from_gehan: bool, is_narrow: bool = False
) -> Start:
    """Gehan's score is monotone, so its root leads the others to their consistent one."""
    sample = design.sample
    guess, init, evaluation = settings.guess, settings.init, settings.evaluation
    if guess is None and init is None and routing.is_large(sample):
        guess = _subsample_root(design)
    from_gehan, guess = from_gehan and guess is None, guess or least_squares_start(sample)
    smoothing = RankSmoothing(
        matrix=guess.cov, evaluation=routing.evaluation_for(design, evaluation), is_narrow=is_narrow
    )
    if init is not None:
        return Start(Guess(np.linalg.solve(design.to_user, init), guess.cov), smoothing)
    if not from_gehan:
        return Start(guess, smoothing)
    if sample.n_events > _EVENTS_FOR_ANY_SMOOTHING:
        problem = Problem(smoothed_score_on(sample, GEHAN, smoothing), sample.n_events)
        theta = newton_root(problem, _WITHIN_ONE_SE, guess, guess.cov, adapt=False).theta
        return Start(Guess(theta, guess.cov), smoothing)
    root = find_root(design, GEHAN, Start(guess, smoothing), ROUGH)
    cov = root.smoothing.matrix
    cov = guess.cov if cov is None or root.sandwich.trouble else cov
    return Start(Guess(root.theta, cov), replace(root.smoothing, matrix=cov))


def start_as_asked(design: Design, settings: RankSettings, is_narrow: bool) -> tuple[Start, str]:
    """The start under the kind of smoothing that `smooth` names, and that kind in words."""
    smooth = settings.smooth
    needs_bandwidth = isinstance(smooth, Heller) and smooth.bandwidth is None
    from_gehan = needs_bandwidth or not settings.estimator.is_monotone
    guess, smoothing = start = _starting_point(
        design, settings, from_gehan=from_gehan, is_narrow=is_narrow
    )
    if isinstance(smooth, Heller):
        if smooth.bandwidth is not None:
            bandwidth = smooth.bandwidth / design.y_spread
        else:
            if settings.init is not None:
                start = _starting_point(design, replace(settings, init=None), from_gehan=True)
            bandwidth = _heller_bandwidth(design, start.guess.theta)
        smoothing = replace(start.smoothing, matrix=None, adapts=False, bandwidth=bandwidth)
        method = f"Heller's smoothing, bandwidth {bandwidth * design.y_spread:.4g}"
        return Start(guess, smoothing), method
    if isinstance(smooth, np.ndarray):
        from_user = np.linalg.inv(design.to_user)
        matrix = from_user @ smooth @ from_user.T
        if not is_positive_definite(matrix):
            raise InputError("The smoothing matrix is singular on the scale of these columns.")
        return Start(guess, replace(smoothing, matrix=matrix, adapts=False)), FIXED_MATRIX
    return start, "induced smoothing"


def _heller_bandwidth(design: Design, theta: Floats) -> float:
    sample, units = design.sample, design.units
    e, failed = sample.residuals(theta), sample.weight * sample.event
    totals = sample.by_stratum(failed)
    e -= sample.to_rows(sample.by_stratum(failed * e) / np.where(totals > 0, totals, 1.0))
    variance = np.sum(failed * e**2) / totals.sum() * sample.n_events / (sample.n_events - 1)
    n = sample.n_obs if units.cluster is None else units.n_units
    return float(max(math.sqrt(variance), 1e-9) * n**_HELLERS_POWER)
