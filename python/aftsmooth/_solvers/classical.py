"""The unsmoothed AFT estimators. Each starts from a smoothed root and its linearisation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._scores import steps
from .._scores.estimators import BUCKLEY_JAMES, GEHAN, Estimator
from .._types import Floats
from .covariance import Linearisation, inverse_root
from .losses import GehanLoss
from .piecewise import minimise
from .polish import Polished, noise_bound, polish

# Up to this many rows the papers' own iterations run. Beyond it the score's jumps are a few
# hundredths of a standard error or less, and Newton steps reach that level far sooner.
MAX_ITERATED_ROWS = 1000
_MAX_ITERATED_COEFFICIENTS = 8  # each log-rank step is a linear programme, slow in more


class Estimate(NamedTuple):
    theta: Floats
    n_iter: int
    method: str
    trouble: str | None = None


def _polish(
    sample: Sample, estimator: Estimator, theta: Floats, linear: Linearisation,
    target: Floats | float, enough: float, max_iter: int, patience: int,
) -> Polished:  # fmt: skip
    def score(point: Floats) -> Floats:
        return steps.scores(sample, estimator, point[None])[0] - target

    return polish(score, theta, linear, enough, max_iter, patience)


def exact_gehan(
    sample: Sample, theta: Floats, linear: Linearisation, target: Floats | float = 0.0
) -> Estimate:
    n, p = len(sample.y), len(theta)
    # At this distance in SEs, a box round the minimiser holds a few thousand kinks.
    close = 200 / p**0.5 / n**1.5
    near = _polish(sample, GEHAN, theta, linear, target, close, 8, 1)
    typical_se = math.sqrt(linear.cov.trace() / p)
    radius = max(1.5 * float(np.abs(near.step).max()), 20 * typical_se / n**1.5)
    loss = GehanLoss(sample, sample.weight * sample.event)
    found = minimise(loss, near.theta + near.step / 2, radius, target)
    return Estimate(found.theta, near.n_iter + found.n_boxes, "exact minimiser", found.trouble)


def near_root(
    sample: Sample, estimator: Estimator, theta: Floats, linear: Linearisation, max_iter: int,
    tol: float, target: Floats | float = 0.0, slack: float = 1.0,
) -> Estimate:  # fmt: skip
    """A point where the score is as small as its jumps allow."""
    enough = max(tol, 0.3 / math.sqrt(sample.n_events))
    found = _polish(sample, estimator, theta, linear, target, enough, max_iter, 4)
    trouble = None
    if found.norm > slack * noise_bound(len(theta), sample.n_events):
        trouble = f"the standardised score has norm {found.norm:.3g} at the best point found"
    return Estimate(found.theta, found.n_iter, "Newton steps on the step score", trouble)


def weighted_logrank(
    sample: Sample, estimator: Estimator, theta: Floats, linear: Linearisation, max_iter: int,
    tol: float,
) -> Estimate:  # fmt: skip
    """Jin et al.'s (2003) iteration of weighted Gehan problems, or Newton steps."""
    if sample.n_obs <= MAX_ITERATED_ROWS and len(theta) <= _MAX_ITERATED_COEFFICIENTS:
        found = _iterate_weighted_gehan(sample, estimator, theta, linear, max_iter, tol)
        if found is not None:
            return found
    return near_root(sample, estimator, theta, linear, max_iter, tol)


def _iterate_weighted_gehan(
    sample: Sample, estimator: Estimator, theta: Floats, linear: Linearisation, max_iter: int,
    tol: float,
) -> Estimate | None:  # fmt: skip
    """None if the iteration wanders off, as it can for weights that are not monotone."""
    standardiser = inverse_root(linear.cov)
    radius = math.sqrt(linear.cov.trace() / len(theta) / len(sample.y))
    path = [theta]
    for n_iter in range(1, max_iter + 1):
        terms = steps.row_terms(sample, estimator, sample.residuals(path[-1]))
        leading = sample.weight * sample.event * terms.psi / terms.at_risk
        found = minimise(GehanLoss(sample, leading), path[-1], radius)
        if found.trouble or math.hypot(*(standardiser @ (found.theta - theta))) > 2:
            return None
        period = _period(path, found.theta, standardiser, tol)
        path.append(found.theta)
        if period:
            cycle = np.array(path[-period:])
            scores = steps.scores(sample, estimator, cycle) @ inverse_root(linear.score_cov).T
            norms = np.linalg.norm(scores, axis=1)
            if norms.min() > noise_bound(len(theta), sample.n_events):
                return None
            ending = f", best point of a cycle of {period}" if period > 1 else ""
            return Estimate(cycle[norms.argmin()], n_iter, "iterated weighted Gehan" + ending)
    return None


def _period(path: list[Floats], theta: Floats, standardiser: Floats, tol: float) -> int:
    """How many steps ago the path was at `theta`: 1 at a fixed point, 0 if never."""
    distances = np.linalg.norm((np.array(path[::-1]) - theta) @ standardiser.T, axis=1)
    returns = np.flatnonzero(distances < tol)
    return int(returns[0]) + 1 if len(returns) else 0


def buckley_james(
    sample: Sample, theta: Floats, cov: Floats, max_iter: int, tol: float
) -> Estimate:
    """Impute and refit by least squares, to a fixed point or a cycle."""
    standardiser, total_weight = inverse_root(cov), sample.weight.sum()
    path, method = [theta], "iterated imputation"
    for n_iter in range(1, max_iter + 1):
        theta = theta - steps.scores(sample, BUCKLEY_JAMES, theta[None])[0] / total_weight
        period = _period(path, theta, standardiser, tol)
        path.append(theta)
        if period == 1:
            return Estimate(theta, n_iter, method)
        if period:
            cycle = np.array(path[-period:])
            width = np.ptp(cycle @ standardiser.T, axis=0).max()
            trouble = (
                f"the iteration fell into a cycle of {period} points, {width:.2g} standard errors "
                "wide, and the estimate is their mean; smooth=True does not cycle"
            )
            return Estimate(cycle.mean(axis=0), n_iter, method + ", mean of a cycle", trouble)
    return Estimate(theta, max_iter, method, f"no convergence in {max_iter} steps")
