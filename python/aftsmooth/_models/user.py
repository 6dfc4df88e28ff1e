"""A user's own estimating function, brought to a scale that the variance methods can use."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import InputError
from .._solvers.covariance import Linearisation, inverse_root, iterate_covariance, sandwich
from .._solvers.polish import polish
from .._storage import picklable
from .._types import Floats
from .._variance.function import EstimatingFunction, Resampling
from .._variance.nodes import regression_slope, spherical_radial


class UserModel(EstimatingFunction):
    """Working coordinates are (theta - estimate) / step, with a step of about one SE."""

    def __init__(
        self, score: Callable[..., Any], theta: Floats, score_cov: Floats, *, vectorized: bool,
        init_cov: Floats | None, n_units: int | None,
    ) -> None:  # fmt: skip
        self._score, self._vectorized, self._n_units = score, vectorized, n_units
        self.offset, self.theta = theta, np.zeros(len(theta))
        self._estimate = theta
        if init_cov is None:
            standardiser = inverse_root(score_cov)
            self._steps = np.array([self._find_step(k, standardiser) for k in range(len(theta))])
            start = np.eye(len(theta))
        else:
            self._steps = np.sqrt(init_cov.diagonal())
            start = init_cov / np.outer(self._steps, self._steps)
        self.to_user = np.diag(self._steps)
        # Scaling the score by the same steps keeps a symmetric slope symmetric.
        self._factor = self._steps / (self._steps * np.sqrt(score_cov.diagonal())).max()
        self._start = start
        self._pilot = self.sandwich(score_cov * np.outer(self._factor, self._factor))
        mirrored = sandwich(self._pilot.slope.T, self._pilot.score_cov).diagonal()
        self.is_symmetric = bool(np.all(np.abs(mirrored / self._pilot.cov.diagonal() - 1) < 0.25))

    def _call(self, points: Floats, weights: Floats | None = None) -> Floats:
        """The user's score at points in the user's units."""
        if weights is None and self._n_units is not None:
            weights = np.ones(self._n_units)
        extra = () if weights is None else (weights,)
        if self._vectorized:
            values = np.asarray(self._score(points.copy(), *extra), float)
        else:
            values = np.array([np.ravel(self._score(p.copy(), *extra)) for p in points], float)
        if values.shape != points.shape:
            got, wanted = (a.shape if self._vectorized else a.shape[1:] for a in (values, points))
            raise InputError(f"score returned shape {got}, and it must return shape {wanted}.")
        if not np.isfinite(values).all():
            where = points[~np.isfinite(values).all(axis=1)][0]
            raise InputError(
                f"score is not finite at theta = {where}. Use parameters without bounds (a log, "
                "say), or pass a smaller init_cov."
            )
        return values

    def _find_step(self, k: int, standardiser: Floats) -> float:
        """The change in coordinate k that moves the standardised score by about 1.5."""
        axis = np.eye(len(self._estimate))[k] * np.array([[1.0], [-1.0]])
        step, low, high = 1e-3 * abs(self._estimate[k]) or 1e-6, 0.0, math.inf
        while 1e-150 < step < 1e150:
            ahead, behind = self._call(self._estimate + step * axis)
            moved = math.hypot(*(standardiser @ (ahead - behind))) / 2
            low, high = (step, high) if moved < 1.5 else (low, step)
            if 1 < moved < 2 or high < 1.2 * low:
                return step
            step = (
                math.sqrt(low * high) if 0 < low < high < math.inf else step * (8 if low else 1 / 8)
            )
        raise InputError(
            f"No change in theta[{k}] moves the score by about one standard deviation. Check that "
            "score depends on it smoothly on average, and that score_cov is on the score's scale."
        )

    def scores(self, points: Floats) -> Floats:
        return self._call(self._estimate + points * self._steps) * self._factor

    def score_norm(self) -> float:
        return math.hypot(*(inverse_root(self._pilot.score_cov) @ self.scores(self.theta[None])[0]))

    def pilot(self) -> Linearisation:
        return self._pilot

    def sandwich(self, score_cov: Floats) -> Linearisation:
        nodes, weights = spherical_radial(200 + 20 * len(self.theta), len(self.theta))

        def slope_under(cov: Floats) -> Floats:
            shifts = nodes @ np.linalg.cholesky(cov).T
            return regression_slope(shifts, self.scores(shifts), weights)

        return iterate_covariance(slope_under, score_cov, self._start, tol=5e-3)

    def resampling(self) -> Resampling:
        if self._n_units is None:
            raise InputError(
                "This method reweights the data, which infer cannot see. Pass n_units= and a "
                "score(theta, weights), or use 'parzen' for refits without the data."
            )
        return Resampling(np.arange(float(self._n_units)), None, self._n_units)

    def reweighted_scores(self, multipliers: Floats) -> Floats:
        return np.vstack([self._call(self._estimate[None], m) for m in multipliers]) * self._factor

    def refit(
        self, multipliers: Floats | None, target: Floats, smooth: bool | None
    ) -> Floats | None:
        if smooth:
            raise InputError("infer refits your own score, so it has no smoothed refits.")

        def score(theta: Floats) -> Floats:
            point = self._estimate + theta * self._steps
            return self._call(point[None], multipliers)[0] * self._factor - target

        found = polish(score, self.theta, self._pilot, 0.01, 40, 6)
        # The size of the score's jumps is unknown: allow half a standard deviation a coordinate.
        return found.theta if found.norm < 0.5 * math.sqrt(len(target)) else None

    def storable(self) -> UserModel:
        stored = copy.copy(self)
        stored._score = picklable(self._score)
        return stored
