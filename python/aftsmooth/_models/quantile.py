"""Quantile regression: the exact minimiser, reached through the smoothed loss."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._data.study import Study
from .._data.tally import centre_and_spread, tally
from .._data.whitening import is_regular
from .._scores import quantile
from .._solvers.losses import QuantileLoss
from .._solvers.piecewise import Minimum, minimise
from .._types import Floats
from .regression import Outcome, Regression, least_squares_start


class QuantileModel(Regression):
    is_smoothed = False

    def __init__(self, study: Study, tau: float) -> None:
        slopes, cov = np.zeros(0), np.eye(1) / study.sample.n_obs
        if study.names:
            slopes, cov = least_squares_start(study.sample)
        level = np.quantile(study.sample.y - slopes @ study.sample.x, tau)
        start, cov = np.r_[level, slopes], np.eye(len(slopes) + 1) * cov[0, 0]
        sample = replace(study.sample, x=np.vstack([np.ones(len(study.sample.y)), study.sample.x]))
        self.study, self.tau = replace(study, sample=sample), tau
        self.to_user = np.zeros_like(cov)
        self.to_user[1:, 1:] = study.to_user
        self.to_user[0] = np.r_[study.y_spread, -study.x_centres[:, 0] @ study.to_user]
        self.offset = np.r_[study.y_centre, np.zeros(len(slopes))]

        rough = self.newton(sample, 100, 0.1).solve(start, cov, cov, adapt=False)
        newton = self.newton(sample, 100, 1e-3)
        newton.score_cov = self.score_cov_at
        root = newton.solve(rough.theta, cov, cov, adapt=True)
        self.use_sandwich_of(root)
        found = self._minimise(sample, (rough if root.linear.trouble else root).theta, cov, 0.0)
        self.theta, n_iter = found.theta.copy(), rough.linear.n_iter + root.linear.n_iter
        self.outcome = Outcome("exact minimiser", n_iter + found.n_boxes, found.trouble)

    @property
    def slope_point(self) -> Floats:
        # The exact fit passes through p rows, and a slope taken there is too steep.
        return self.theta if self._root.linear.trouble else self._root.theta

    def zeng_lin_scale(self) -> float:
        # Their perturbation follows the response's units. Take the residuals' spread as the unit.
        e, weight = self.sample.residuals(self.theta), self.sample.weight
        median, spread = centre_and_spread(*tally(e, weight))
        clipped = (e - median).clip(-4 * spread, 4 * spread)
        return math.sqrt(np.cov(clipped, aweights=weight, ddof=0))

    def _minimise(self, sample: Sample, start: Floats, cov: Floats, target: Any) -> Minimum:
        radius = 4 * math.sqrt(cov.trace() / len(cov)) * len(sample.y) ** -0.25
        return minimise(QuantileLoss(sample, self.tau), start, radius, target)

    def smoothed_score(self, sample: Sample) -> Callable[[Floats, Any], Any]:
        return partial(quantile.Evaluation, sample, self.tau)

    def scores(self, points: Floats) -> Floats:
        return quantile.scores(self.sample, self.tau, points)

    def reweighted_scores(self, multipliers: Floats) -> Floats:
        sample, weights = self.sample, self.study.units.weights_under(multipliers)
        terms = quantile.row_terms(sample.residuals(self.theta), self.tau)
        return sample.cross(weights, sample.x, terms)

    def classical_refit(self, sample: Sample, start: Floats, target: Floats) -> Floats | None:
        found = self._minimise(sample, start, 4 * self.pilot().cov, target)
        return None if found.trouble else found.theta

    def is_identified(self, sample: Sample) -> bool:
        return is_regular(sample.cross(sample.x, sample.x, sample.weight / sample.weight.sum()))

    def formula_score_cov(self, kind: str) -> Floats:
        if kind == "residual":
            return super().formula_score_cov(kind)
        self.require_independent_rows(kind)
        sample = self.sample
        return self.tau * (1 - self.tau) * sample.cross(sample.x, sample.x, sample.weight)
