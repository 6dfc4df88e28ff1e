"""A fitted quantile regression score."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._fits.quantile import exact_minimiser
from .._linalg import is_regular
from .._scores import quantile
from .._solvers.newton_steps import Guess
from .._study.sample import Sample
from .._study.support import unit_leverages
from .._study.tally import centre_and_spread, tally
from .._types import Floats
from .._variance.interface import Coordinates
from .regression import PLENTY_OF_UNITS, Regression

_OUTLYING = 4  # robust spreads, at which residuals are clipped for their standard deviation
_RESAMPLE_SPREAD = 4  # in variance: a refit's start is rougher than the fit's


@dataclass(frozen=True, eq=False)
class QuantileEquation(Regression):
    tau: float

    @cached_property
    def coordinates(self) -> Coordinates:
        study, theta = self.study, self.solution.theta
        to_user = np.zeros((len(theta), len(theta)))
        to_user[1:, 1:] = study.to_user
        to_user[0] = np.r_[study.y_spread, -study.x_centres[:, 0] @ study.to_user]
        return Coordinates(theta, to_user, np.r_[study.y_centre, np.zeros(len(theta) - 1)])

    def information(self) -> Floats:
        return self.sample.x

    def is_clearly_large(self) -> bool:
        return bool(unit_leverages(self.study).max() < 1 / PLENTY_OF_UNITS)

    def zeng_lin_scale(self) -> float:
        # Their perturbation follows the response's units. Take the residuals' spread as the unit.
        e, weight = self.sample.residuals(self.theta), self.sample.weight
        median, spread = centre_and_spread(*tally(e, weight))
        clipped = (e - median).clip(-_OUTLYING * spread, _OUTLYING * spread)
        return math.sqrt(np.cov(clipped, aweights=weight, ddof=0))

    def smoothed_score(self, sample: Sample) -> quantile.SmoothedQuantileScore:
        return quantile.SmoothedQuantileScore(sample, self.tau)

    def scores(self, points: Floats) -> Floats:
        return quantile.scores(self.sample, self.tau, points)

    def reweighted_scores(self, multipliers: Floats) -> Floats:
        sample, weights = self.sample, self.study.units.weights_under(multipliers)
        terms = quantile.row_terms(sample.residuals(self.theta), self.tau)
        return sample.cross(weights, sample.x, terms)

    def classical_refit(self, sample: Sample, start: Floats, target: Floats) -> Floats | None:
        guess = Guess(start, _RESAMPLE_SPREAD * self.pilot().cov)
        found = exact_minimiser(sample, self.tau, guess, target)
        return None if found.trouble else found.theta

    def is_identified(self, sample: Sample) -> bool:
        return is_regular(sample.cross(sample.x, sample.x, sample.weight / sample.weight.sum()))

    def formula_score_cov(self, kind: str) -> Floats:
        if kind == "residual":
            return super().formula_score_cov(kind)
        self.require_independent_rows(kind)
        sample = self.sample
        return self.tau * (1 - self.tau) * sample.cross(sample.x, sample.x, sample.weight)
