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
from .._data.whitening import is_regular
from .._scores import quantile
from .._solvers.covariance import Linearisation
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

        root = self.newton(sample, 100, 0.01).solve(start, cov, cov, adapt=False)
        self._root = root._replace(linear=Linearisation(root.linear.slope, self._plugin(), cov))
        found = self._minimise(sample, root.theta, cov, 0.0)
        self.theta = found.theta.copy()
        self.outcome = Outcome("exact minimiser", root.linear.n_iter + found.n_boxes, found.trouble)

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

    def _plugin(self) -> Floats:
        sample = self.sample
        return self.tau * (1 - self.tau) * sample.cross(sample.x, sample.x, sample.weight)

    def formula_score_cov(self, kind: str) -> Floats:
        if kind == "residual":
            return super().formula_score_cov(kind)
        self.require_independent_rows(kind)
        return self._plugin()
