"""The Weibull fit to start-stop rows, which shows a rank score's true root from its false ones.

Far from the truth the groups' risk sets part, and every rank score vanishes there too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._core.linalg import inverse_or_nan, inverse_root, is_positive_definite, length
from ..._core.types import Floats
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
    likelihood: float
    gradient: Floats
    information: Floats  # from the events' scores
    shape_curvature: float


def _at(sample: Sample, parameters: Floats) -> _Point:
    """The parameters are theta and the log of the shape; each stratum's level is profiled out."""
    theta, shape, z = parameters[:-1], math.exp(parameters[-1]), sample.x
    events = np.flatnonzero(sample.event.view(bool))
    if sample.history is None:
        e = sample.residuals(theta)
        own_e, own_x, unit = e[events], z.take(events, axis=1), 0.0
        rate = 0.0
    else:
        z = np.empty_like(sample.x)
        e, unit = sample.ages(theta, z), sample.history.unit
        own_e, own_x = e[events], sample.x.take(events, axis=1)
        rate = -unit * (theta @ own_x + own_e)  # the log of de / dt, but for a constant
    own_z, weight = z.take(events, axis=1), sample.weight[events]
    top = np.maximum.reduceat(e, sample.bounds[:-1])
    e = shape * (e - sample.to_rows(top))
    exposure = sample.weight * np.exp(e)
    failed, total = sample.by_stratum(sample.weight * sample.event), sample.by_stratum(exposure)
    total = np.maximum(total, 1e-300)
    exposure *= sample.to_rows(failed / total)
    likelihood = weight @ (math.log(shape) + e[events] + rate) - failed @ np.log(total)
    own = np.vstack([-shape * own_z - unit * (own_x - own_z), 1 + e[events]])
    gradient = own @ weight + np.r_[shape * sample.total(z, exposure), -exposure @ e]
    firsts = events.searchsorted(sample.bounds)
    sizes, has_events = np.diff(firsts), np.diff(firsts) > 0
    means = np.add.reduceat(own * weight, firsts[:-1][has_events], axis=1) / failed[has_events]
    own -= means.repeat(sizes[has_events], axis=1)
    exposure *= e
    between = sample.by_stratum(exposure) ** 2 / np.maximum(failed, 1e-300)
    curvature = failed.sum() + exposure @ e - between.sum()
    return _Point(
        likelihood=float(likelihood),
        gradient=gradient,
        information=sample.cross(own, own, weight),
        shape_curvature=float(curvature),
    )


def _step(point: _Point, ridge: Floats) -> Floats:
    """Under other errors the events understate the shape's curvature, and steps zigzag."""
    matrix = point.information + ridge
    matrix[-1, -1] = max(matrix[-1, -1], point.shape_curvature)
    return inverse_or_nan(matrix) @ point.gradient


def weibull_fit(sample: Sample) -> WeibullFit:
    parameters = np.zeros(len(sample.x) + 1)
    point, ridge = _at(sample, parameters), 1e-6 * sample.n_events * np.eye(len(parameters))
    for _ in range(_MAX_STEPS):
        step = _step(point, ridge)
        if not step @ point.gradient > _SETTLED**2 * max(1, sample.n_events / 10):
            break
        step *= min(1.0, _LONGEST_STEP / length(step))
        for _ in range(_MAX_HALVINGS):
            if (trial := _at(sample, parameters + step)).likelihood > point.likelihood:
                parameters, point = parameters + step, trial
                break
            step /= 2
        else:
            break
    cov = inverse_or_nan(point.information + ridge)[:-1, :-1]
    cov = (cov + cov.T) / 2 if is_positive_definite(cov) else np.eye(len(cov)) / sample.n_events
    return WeibullFit(Guess(parameters[:-1].copy(), cov), math.exp(-parameters[-1]))


def doubt_about_root(weibull: WeibullFit, theta: Floats) -> str | None:
    (start, cov), spread = weibull
    distance = length(inverse_root(cov) @ (theta - start))
    if distance < _STANDARD_ERRORS or length(theta - start) < _ERROR_SPREADS * spread:
        return None
    return (
        f"the root is {distance:.3g} standard errors from the Weibull fit, and may be a false one, "
        "where the groups' risk sets part"
    )
