"""A first guess at the coefficients and their covariance."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._solvers.newton_steps import Guess
from .._study.sample import Sample

_OUTLYING = 4  # spreads from the median, at which the response is clipped
_HIGH_LEVERAGE = 25.0  # times the mean, beyond which a row is weighted down
_HAT_SHARE = 4  # with fewer rows than this many limits, no row can be far past the limit
_RIDGE = 1e-9
_LEAST_VARIANCE = 1e-4  # of the errors, for a response that the covariates fit exactly


def least_squares_start(sample: Sample) -> Guess:
    """A rough estimate and covariance, which no outlier in the response or in x can rule."""
    x, y, weight = sample.x, sample.y.clip(-_OUTLYING, _OUTLYING), sample.weight
    identity, limit, heavy = np.eye(len(x)), _HIGH_LEVERAGE * len(x), np.zeros(0, np.intp)
    if sample.n_obs > _HAT_SHARE * limit and sample.largest_leverage > limit:
        leverage = sample.leverage
        heavy = np.flatnonzero(leverage > limit)
    if len(heavy):
        weight = weight.copy()
        weight[heavy] *= (limit / leverage[heavy]) ** 2
    weighted = weight * y
    sums, totals = sample.by_stratum(weighted), sample.by_stratum(weight)
    total, moment = totals.sum(), sample.total(x, weighted)
    theta = moment / total
    if len(heavy):  # x is no longer centred and white under these weights
        x_sums = _core.stratum_sums(x, weight, sample.bounds, sample.n_threads)
        moment -= x_sums @ (sums / totals)
        spread = sample.cross(x, x, weight) - sample.cross(x_sums, x_sums, 1 / totals)
        theta = np.linalg.solve(spread + _RIDGE * total * identity, moment)
    squares = sample.total(y[None], weighted)[0] - (sums**2 / totals).sum() - theta @ moment
    # Under heavy censoring the observed times say little of the errors' spread.
    least = 1.0 if sample.is_heavily_censored else _LEAST_VARIANCE
    return Guess(theta, identity * (max(squares / total, least) / sample.n_events))
