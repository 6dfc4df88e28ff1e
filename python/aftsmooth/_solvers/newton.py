"""Safeguarded Newton steps on a smoothed score, with its smoothing matrix iterated or fixed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._types import Floats
from .covariance import COLLAPSED, CovarianceTracker, Linearisation, inverse_or_nan, sandwich

# V is a step function, so it is frozen once the coefficients are this many SEs from the root.
# It varies less over one SE as events grow, so large samples freeze it sooner.
_SETTLED = 0.02
_MAX_HALVINGS = 12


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
        tracker = CovarianceTracker(cov)
        point = self.evaluate(theta, smoothing)
        v, v_theta, is_frozen = np.full_like(cov, np.nan), theta, False
        self._radius = 1.0 + math.hypot(*theta)
        # Within this many SEs the score is near enough to linear to trust its slope.
        near = max(1.0, 0.05 * math.sqrt(self.n_events))
        settled = max(_SETTLED, 0.001 * math.sqrt(self.n_events))
        cov_tol, last_size = self.cov_tol or 10 * self.tol, 0.0
        trouble: str | None = f"no convergence in {self.max_iter} steps"
        for n_iter in range(1, self.max_iter + 1):
            step, inverse = self._step(point, point.slope)
            size = math.hypot(*(tracker.standardiser @ step))
            if self.score_cov is not None and (size < near or n_iter == self.max_iter):
                if not is_frozen:
                    v, v_theta = self.score_cov(point), theta
                cov = sandwich(point.slope, v)
                tracker.propose(cov)
                size = math.hypot(*(tracker.standardiser @ step))
                is_frozen |= size < settled * (1 + n_iter // 10) and tracker.change < 0.1
                if n_iter > 10 and tracker.damping < 1 and size < 2 * settled:
                    # The covariance swings across a jump that the root sits on. Hold it too.
                    is_frozen, adapt = True, False
            is_steady = self.score_cov is None or (is_frozen and not adapt)
            # Where steps shrink fivefold, those still to come add up to a quarter of this one.
            error, last_size = size / 4 if size < last_size / 5 and size < 1e-3 else size, size
            if error < self.tol and (is_steady or (is_frozen and tracker.change < cov_tol)):
                theta, trouble = theta + step, None
                break
            if tracker.has_collapsed:
                trouble = COLLAPSED
                break
            if adapt and size < near:
                smoothing = tracker.cov
            if size < near and (adapt or size < 0.1) and n_iter <= 20:
                theta = theta + step
                point = self.evaluate(theta, smoothing)
                continue
            if adapt and size < near:
                point = self.evaluate(theta, smoothing)
                step, inverse = self._step(point, point.slope)
            theta, point = self._search(theta, point, step, inverse, smoothing)
        if trouble and self.score_cov is not None and not is_frozen:
            v, v_theta = self.score_cov(point), theta
            cov = sandwich(point.slope, v)
        linear = Linearisation(point.slope, v, cov, n_iter, trouble)
        return Root(theta, linear, smoothing, v_theta)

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
