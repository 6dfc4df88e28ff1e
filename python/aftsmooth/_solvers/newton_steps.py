"""Safeguarded Newton steps on a smoothed score, with its smoothing matrix iterated or fixed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._linalg import inverse_or_nan, length
from .._types import Floats
from .sandwich import COLLAPSED, CovarianceTracker, Linearisation, sandwich

# Distances are in standard errors. Those that are multiplied by sqrt(events) are fixed shares of
# the errors' spread, over which the score's slope and V change.
_LINEAR, _LINEAR_SHARE = 1.0, 0.05  # the slope can be trusted within this distance
_SETTLED, _SETTLED_SHARE = 0.02, 0.001  # V is frozen within this one
_SAFE_STEP = 0.1  # needs no line search
_UNCHECKED_STEPS = 20  # near the root, steps skip the line search for this long
_QUADRATIC, _FAST_DECAY = 1e-3, 5  # steps so short, that shrink so fast, go on shrinking

_COV_TOL_RATIO = 10  # a covariance matters less than the estimate, and settles more slowly
_STEADY_COV, _LOOSE_COV = 0.01, 0.1  # the relative change at which V is frozen: early, and late
_LATE = 15  # steps; nearly every fit has ended by then
_STEPS_TO_WIDEN = 10  # `_SETTLED` grows by its own size after each so many
_SWINGING = 0.3  # the damping after two swings

_MAX_HALVINGS = 12
_HALVINGS_BEFORE_SAFE_STEP = 3
_USELESS_STEP = 1e8  # trust radii; the slope is then round-off
_CURVATURE, _SUFFICIENT_DECREASE = 0.1, 1e-4  # as in Wolfe's conditions


class Point(Protocol):
    score: Floats
    slope: Floats
    objective: float | None

    @property
    def sandwich_slope(self) -> Floats: ...


class Problem(NamedTuple):
    """evaluate(theta, smoothing).score = target"""

    evaluate: Callable[[Floats, Floats | None], Any]
    n_events: int
    score_cov: Callable[[Any], Floats] | None = None
    target: Floats | float = 0.0
    # A slope that always points the right way, for scores that are not gradients.
    safe_slope: Floats | None = None


class Precision(NamedTuple):
    max_iter: int
    tol: float  # in standard errors
    cov_tol: float | None = None  # on the covariance's relative change


class Guess(NamedTuple):
    theta: Floats
    cov: Floats


class Root(NamedTuple):
    theta: Floats
    linear: Linearisation  # its V is NaN if none was asked for
    smoothing: Floats | None
    v_theta: Floats  # where V was taken


def solve(
    problem: Problem, precision: Precision, guess: Guess, smoothing: Floats | None, *, adapt: bool
) -> Root:
    """With `adapt`, the smoothing matrix follows the covariance."""
    theta, score_cov = guess.theta, problem.score_cov
    state = _Sandwiches(guess, problem.n_events, precision, adapt)
    region = _TrustRegion(problem, 1.0 + length(theta))
    near = max(_LINEAR, _LINEAR_SHARE * math.sqrt(problem.n_events))
    point, last_size = problem.evaluate(theta, smoothing), 0.0
    trouble: str | None = f"no convergence in {precision.max_iter} steps"
    for n_iter in range(1, precision.max_iter + 1):
        step, inverse = region.step(point, point.slope)
        if score_cov is not None and state.in_ses(step) < near:
            state.update(score_cov, point, theta)
            state.consider_freezing(state.in_ses(step), n_iter)
        size = state.in_ses(step)
        is_fast = size < min(last_size / _FAST_DECAY, _QUADRATIC)
        error, last_size = size / (_FAST_DECAY - 1) if is_fast else size, size
        if error < precision.tol and (score_cov is None or state.is_steady):
            theta, trouble = theta + step, state.trouble
            break
        if state.tracker.has_collapsed:
            trouble = COLLAPSED
            break
        is_following = state.adapt and size < near
        if is_following:
            smoothing = state.tracker.cov
        if (is_following or size < _SAFE_STEP) and n_iter <= _UNCHECKED_STEPS:
            theta = theta + step
            point = problem.evaluate(theta, smoothing)
            continue
        if is_following:
            point = problem.evaluate(theta, smoothing)
            step, inverse = region.step(point, point.slope)
        theta, point = region.search(theta, point, step, inverse, smoothing)
    if score_cov is not None and not state.is_frozen:
        state.update(score_cov, point, theta)
    slope = point.slope if score_cov is None else point.sandwich_slope
    linear = Linearisation(slope, state.v, state.cov, n_iter, trouble)
    return Root(theta, linear, smoothing, state.v_theta)


class _Sandwiches:
    """The covariance along the path. V is a step function, so it is frozen near the root."""

    def __init__(self, guess: Guess, n_events: int, precision: Precision, adapt: bool) -> None:
        self.tracker, self.cov, self.adapt = CovarianceTracker(guess.cov), guess.cov, adapt
        self.v, self.v_theta, self.is_frozen = np.full_like(guess.cov, np.nan), guess.theta, False
        self.trouble: str | None = None
        self._tol = precision.cov_tol or _COV_TOL_RATIO * precision.tol
        self._settled = max(_SETTLED, _SETTLED_SHARE * math.sqrt(n_events))

    @property
    def is_steady(self) -> bool:
        return self.is_frozen and (not self.adapt or self.tracker.change < self._tol)

    def in_ses(self, step: Floats) -> float:
        return length(self.tracker.standardiser @ step)

    def update(self, score_cov: Callable[[Any], Floats], point: Point, theta: Floats) -> None:
        if not self.is_frozen:
            self.v, self.v_theta = score_cov(point), theta
        self.cov = sandwich(point.sandwich_slope, self.v)
        self.tracker.propose(self.cov)

    def consider_freezing(self, size: float, n_iter: int) -> None:
        change, is_late = self.tracker.change, n_iter > _LATE
        if size < self._settled * (1 + n_iter // _STEPS_TO_WIDEN):
            early = min(max(self._tol, _STEADY_COV), _LOOSE_COV)
            self.is_frozen |= change < (_LOOSE_COV if is_late else early)
            if is_late and self.tracker.damping < _SWINGING and self.adapt:
                # The covariance swings across a jump that the root sits on. Hold it too.
                self.is_frozen, self.adapt = True, False
                if change > 1:
                    self.trouble = "a variance swings twofold or more between steps"


class _TrustRegion:
    def __init__(self, problem: Problem, radius: float) -> None:
        self._problem, self._radius = problem, radius

    def step(self, point: Point, slope: Floats) -> tuple[Floats, Floats]:
        """The Newton step, cut to the radius, and the inverse slope behind it."""
        inverse, downhill = inverse_or_nan(slope), self._problem.target - point.score
        step = inverse @ downhill
        size = length(step)
        if not size < _USELESS_STEP * self._radius:
            inverse = np.eye(len(step)) * (self._radius / max(length(downhill), 1e-300))
            return inverse @ downhill, inverse
        return (step if size <= self._radius else step * (self._radius / size)), inverse

    def search(
        self, theta: Floats, point: Point, step: Floats, inverse: Floats, smoothing: Floats | None
    ) -> tuple[Floats, Point]:
        """Halve the step until it improves on `point`."""
        evaluate = self._problem.evaluate
        safe_slope = self._problem.safe_slope if point.objective is None else None
        for halvings in range(_MAX_HALVINGS if safe_slope is None else _HALVINGS_BEFORE_SAFE_STEP):
            trial = evaluate(theta + step, smoothing)
            if self._improves(point, trial, step, inverse):
                self._radius = max(0.0 if halvings else self._radius, 2 * length(step))
                return theta + step, trial
            step = step / 2
        if safe_slope is not None:
            # The norm of such a score can have a local minimum that is no root. Step past it.
            step = self.step(point, safe_slope)[0]
        return theta + step, evaluate(theta + step, smoothing)

    def _improves(self, old: Point, new: Point, step: Floats, inverse: Floats) -> bool:
        target = self._problem.target
        if old.objective is None or new.objective is None:
            return length(inverse @ (new.score - target)) < length(inverse @ (old.score - target))
        descent = float((old.score - target) @ step)
        # By convexity this much holds only below the old objective, and it is free of round-off.
        if (new.score - target) @ step <= -_CURVATURE * descent:
            return True
        gain = new.objective - old.objective - float(np.sum(target * step))
        return gain < _SUFFICIENT_DECREASE * descent
