"""Safeguarded Newton steps on a smoothed score, with its smoothing matrix iterated or fixed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._types import Floats
from .covariance import COLLAPSED, CovarianceTracker, Linearisation, inverse_or_nan, sandwich

_MAX_HALVINGS = 12
_UNCHECKED_STEPS = 20  # near the root, steps skip the line search for this long


class Point(Protocol):
    score: Floats
    slope: Floats
    objective: float | None


P = TypeVar("P", bound=Point)


class Root(NamedTuple):
    theta: Floats
    linear: Linearisation  # its V is NaN if none was asked for
    smoothing: Floats | None
    v_theta: Floats  # where V was taken


class _Sandwiches:
    """The covariance along the path. V is a step function, so it is frozen near the root."""

    def __init__(self, cov: Floats, theta: Floats, n_events: int, tol: float, adapt: bool) -> None:
        self.tracker, self.cov, self.adapt, self._tol = CovarianceTracker(cov), cov, adapt, tol
        self.v, self.v_theta, self.is_frozen = np.full_like(cov, np.nan), theta, False
        self.trouble: str | None = None
        # In SEs. V varies less over one SE as events grow.
        self._settled = max(0.02, 0.001 * math.sqrt(n_events))

    @property
    def is_steady(self) -> bool:
        return self.is_frozen and (not self.adapt or self.tracker.change < self._tol)

    def in_ses(self, step: Floats) -> float:
        return math.hypot(*(self.tracker.standardiser @ step))

    def update(self, score_cov: Callable[[P], Floats], point: P, theta: Floats) -> None:
        if not self.is_frozen:
            self.v, self.v_theta = score_cov(point), theta
        self.cov = sandwich(point.slope, self.v)
        self.tracker.propose(self.cov)

    def consider_freezing(self, size: float, n_iter: int) -> None:
        change, is_late = self.tracker.change, n_iter > 15
        if size < self._settled * (1 + n_iter // 10):
            self.is_frozen |= change < (0.1 if is_late else min(max(self._tol, 0.01), 0.1))
            if is_late and self.tracker.damping < 0.3 and self.adapt:
                # The covariance swings across a jump that the root sits on. Hold it too.
                self.is_frozen, self.adapt = True, False
                if change > 1:
                    self.trouble = "a variance swings twofold or more between steps"


@dataclass
class Newton(Generic[P]):
    """Solves evaluate(theta, smoothing).score = target. `tol` is in standard errors."""

    evaluate: Callable[[Floats, Floats | None], P]
    n_events: int
    max_iter: int
    tol: float
    score_cov: Callable[[P], Floats] | None = None
    target: Floats | float = 0.0
    # A slope that always points the right way, for scores that are not gradients.
    safe_slope: Floats | None = None
    cov_tol: float | None = None  # on the covariance's relative change; by default 10 * tol

    def solve(self, theta: Floats, cov: Floats, smoothing: Floats | None, *, adapt: bool) -> Root:
        """`cov` is a guess at the covariance, which with `adapt` the smoothing follows."""
        state = _Sandwiches(cov, theta, self.n_events, self.cov_tol or 10 * self.tol, adapt)
        tracker, point, last_size = state.tracker, self.evaluate(theta, smoothing), 0.0
        self._radius = 1.0 + math.hypot(*theta)
        # Within this many SEs the score is near enough to linear to trust its slope.
        near = max(1.0, 0.05 * math.sqrt(self.n_events))
        trouble: str | None = f"no convergence in {self.max_iter} steps"
        for n_iter in range(1, self.max_iter + 1):
            step, inverse = self._step(point, point.slope)
            if self.score_cov is not None and state.in_ses(step) < near:
                state.update(self.score_cov, point, theta)
                state.consider_freezing(state.in_ses(step), n_iter)
            size = state.in_ses(step)
            # Where steps shrink fivefold, those still to come add up to a quarter of this one.
            error, last_size = size / 4 if size < min(last_size / 5, 1e-3) else size, size
            if error < self.tol and (self.score_cov is None or state.is_steady):
                theta, trouble = theta + step, state.trouble
                break
            if tracker.has_collapsed:
                trouble = COLLAPSED
                break
            is_following = state.adapt and size < near
            if is_following:
                smoothing = tracker.cov
            if (is_following or size < 0.1) and n_iter <= _UNCHECKED_STEPS:
                theta = theta + step
                point = self.evaluate(theta, smoothing)
                continue
            if is_following:
                point = self.evaluate(theta, smoothing)
                step, inverse = self._step(point, point.slope)
            theta, point = self._search(theta, point, step, inverse, smoothing)
        if self.score_cov is not None and not state.is_frozen:
            state.update(self.score_cov, point, theta)
        linear = Linearisation(point.slope, state.v, state.cov, n_iter, trouble)
        return Root(theta, linear, smoothing, state.v_theta)

    def _step(self, point: P, slope: Floats) -> tuple[Floats, Floats]:
        """The Newton step, cut to the trust radius, and the inverse slope behind it."""
        inverse = inverse_or_nan(slope)
        step = inverse @ (self.target - point.score)
        length = math.hypot(*step)
        if not length < 1e8 * self._radius:  # no usable slope: go downhill as far as allowed
            downhill = self.target - point.score
            inverse = np.eye(len(step)) * (self._radius / max(math.hypot(*downhill), 1e-300))
            return inverse @ downhill, inverse
        return (step if length <= self._radius else step * (self._radius / length)), inverse

    def _search(
        self, theta: Floats, point: P, step: Floats, inverse: Floats, smoothing: Floats | None
    ) -> tuple[Floats, P]:
        """Halve the step until it improves on `point`."""
        is_convex = point.objective is not None
        for halvings in range(_MAX_HALVINGS if is_convex or self.safe_slope is None else 3):
            trial = self.evaluate(theta + step, smoothing)
            if self._improves(point, trial, step, inverse):
                length = math.hypot(*step)
                self._radius = 2 * length if halvings else max(self._radius, 2 * length)
                return theta + step, trial
            step = step / 2
        if not is_convex and self.safe_slope is not None:
            # The norm of such a score can have a local minimum that is no root. Step past it.
            step = self._step(point, self.safe_slope)[0]
        return theta + step, self.evaluate(theta + step, smoothing)

    def _improves(self, old: P, new: P, step: Floats, inverse: Floats) -> bool:
        if old.objective is None or new.objective is None:
            before, after = (math.hypot(*(inverse @ (at.score - self.target))) for at in (old, new))
            return after < before
        descent = float((old.score - self.target) @ step)
        # By convexity this much holds only below the old objective, and it is free of round-off.
        if (new.score - self.target) @ step <= -0.1 * descent:
            return True
        return new.objective - old.objective - float(np.sum(self.target * step)) < 1e-4 * descent
