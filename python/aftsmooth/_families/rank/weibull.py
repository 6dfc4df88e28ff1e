"""The Weibull fit to start-stop rows, which shows a rank score's true root from its false ones.

Far from the truth the groups' risk sets part, and every rank score vanishes there too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._core.linalg import inverse_or_nan, inverse_root, is_positive_definite, length
from ..._core.types import Floats, Indices
from ..._design.sample import Sample
from ..._estimation.newton import Guess

_MAX_STEPS, _MAX_HALVINGS, _LONGEST_STEP = 60, 12, 1.0
_SETTLED = 0.03  # in standard errors; in a large sample, a third of that in error spreads
# A true root lies within one of these of the Weibull fit, even if that distribution is wrong.
_ERROR_SPREADS, _STANDARD_ERRORS = 0.75, 5


class WeibullFit(NamedTuple):
    guess: Guess
    spread: float  # the errors' scale


class _Point(NamedTuple):
    parameters: Floats  # theta and the log of the shape; each stratum's level is profiled out
    likelihood: float
    e: Floats  # the log of the cumulative hazard, but for its stratum's level
    z: Floats  # minus the slope of the residuals
    exposure: Floats  # the cumulative hazard, times the weight


class _Likelihood:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.events = sample, sample.event.nonzero()[0]
        self.weight = sample.weight[self.events]
        self.failed = sample.by_stratum(sample.weight * sample.event)
        self.unit = 0.0 if sample.history is None else sample.history.unit
        self.x_total = sample.total(sample.x, sample.weight * sample.event)
        self.exit = np.arange(len(sample.y)) + (sample.weight < 0)  # of each point's row

    def at(self, parameters: Floats) -> _Point:
        sample, theta, shape = self.sample, parameters[:-1], math.exp(parameters[-1])
        z = sample.x if sample.history is None else np.empty_like(sample.x)
        e = sample.residuals(theta) if sample.history is None else sample.ages(theta, z)
        # The log of de / dt, but for a constant.
        rate = -self.unit * (theta @ self.x_total + self.weight @ e[self.events])
        e = shape * (e - sample.to_rows(np.maximum.reduceat(e, sample.bounds[:-1])))
        exposure = sample.weight * np.exp(e)
        total = np.maximum(sample.by_stratum(exposure), 1e-300)
        exposure *= sample.to_rows(self.failed / total)
        likelihood = self.weight @ e[self.events] + self.failed @ (parameters[-1] - np.log(total))
        return _Point(
            parameters=parameters, likelihood=float(likelihood + rate), e=e, z=z, exposure=exposure
        )

    def _scores(self, point: _Point, rows: Indices) -> Floats:
        """The slopes of the log hazard at some points."""
        scores = np.empty((len(point.parameters), len(rows)))
        point.z.take(rows, axis=1, out=scores[:-1], mode="clip")
        scores[:-1] *= self.unit - math.exp(point.parameters[-1])
        if self.unit:
            scores[:-1] -= self.unit * self.sample.x.take(rows, axis=1)
        scores[-1] = 1 + point.e[rows]
        return scores

    def _spread(self, scores: Floats, weight: Floats, bounds: Indices) -> Floats:
        """The weighted sum of squares within strata, whose weights sum to their events'."""
        sums = _core.stratum_sums(scores, weight, bounds, self.sample.n_threads)
        between = self.sample.cross(sums, sums, 1 / np.maximum(self.failed, 1e-300))
        return self.sample.cross(scores, scores, weight) - between

    def gradient(self, point: _Point) -> Floats:
        gradient = self.sample.total(self._scores(point, self.events), self.weight)
        gradient[:-1] += math.exp(point.parameters[-1]) * self.sample.total(point.z, point.exposure)
        gradient[-1] -= self.sample.total(point.e[None], point.exposure)[0]
        return gradient

    def expected_information(self, point: _Point) -> Floats:
        """Each row's squared score, integrated over its hazard. It steers well with few events."""
        scores = self._scores(point, self.exit)
        scores[-1] = point.e
        information = self._spread(scores, point.exposure, self.sample.bounds)
        information[-1, -1] += self.failed.sum()
        return information

    def observed_information(self, point: _Point) -> Floats:
        """From the events' scores, which hold under other errors too."""
        bounds = self.events.searchsorted(self.sample.bounds)
        return self._spread(self._scores(point, self.events), self.weight, bounds)


def weibull_fit(sample: Sample) -> WeibullFit:
    model, size = _Likelihood(sample), len(sample.x) + 1
    point, ridge = model.at(np.zeros(size)), 1e-6 * sample.n_events * np.eye(size)
    for _ in range(_MAX_STEPS):
        gradient = model.gradient(point)
        step = inverse_or_nan(model.expected_information(point) + ridge) @ gradient
        if not step @ gradient > _SETTLED**2 * max(1, sample.n_events / 10):
            break
        step *= min(1.0, _LONGEST_STEP / length(step))
        for _ in range(_MAX_HALVINGS):
            if (trial := model.at(point.parameters + step)).likelihood > point.likelihood:
                point = trial
                break
            step /= 2
        else:
            break
    cov = inverse_or_nan(model.observed_information(point) + ridge)[:-1, :-1]
    cov = (cov + cov.T) / 2 if is_positive_definite(cov) else np.eye(len(cov)) / sample.n_events
    return WeibullFit(Guess(point.parameters[:-1].copy(), cov), math.exp(-point.parameters[-1]))


def doubt_about_root(weibull: WeibullFit, theta: Floats) -> str | None:
    (start, cov), spread = weibull
    distance = length(inverse_root(cov) @ (theta - start))
    if distance < _STANDARD_ERRORS or length(theta - start) < _ERROR_SPREADS * spread:
        return None
    return (
        f"the root is {distance:.3g} standard errors from the Weibull fit, and may be a false one, "
        "where the groups' risk sets part"
    )
