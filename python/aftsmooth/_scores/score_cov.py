"""The papers' formulas for the covariance of an AFT score over independent rows."""

from __future__ import annotations

import numpy as np

from .._core import Weighting
from .._data.sample import Sample
from .._types import Floats
from . import steps
from .estimators import BUCKLEY_JAMES, Estimator
from .formulas import RiskSets


def plain_risk_sets(sample: Sample, estimator: Estimator, e: Floats) -> tuple[RiskSets, Floats]:
    """Each row's risk set, and the sum of psi^2 dLambda up to it."""
    at_risk, psi, _ = steps.row_terms(sample, estimator, e)
    mean = sample.x - steps.influence(sample, estimator, e, centred=True)
    term = steps.row_terms_given(sample, (Weighting.GIVEN, 0.0, 0.0), psi**2, e)[2]
    return RiskSets(at_risk, mean, psi), sample.event * psi**2 - term


def plugin(sample: Sample, risk: RiskSets, passed: Floats) -> Floats:
    """Jin, Shao and Ying's D: psi^2 times the risk set's covariance of x, summed over events."""
    jumps = sample.weight * sample.event * risk.psi**2
    second_moment = sample.cross(sample.x, sample.x, sample.weight * passed)
    return second_moment - sample.cross(risk.mean, risk.mean, jumps)


def events(sample: Sample, risk: RiskSets) -> Floats:
    """Tian et al.'s Gamma: the square of each event's own term."""
    centred = sample.x - risk.mean
    return sample.cross(centred, centred, sample.weight * sample.event * risk.psi**2)


def residual(sample: Sample, e: Floats) -> Floats:
    """Wang, Zhao and Fu's X'X s^2, with s^2 the variance of the imputed residuals."""
    term = steps.row_terms(sample, BUCKLEY_JAMES, e).term
    freedom = sample.n_obs - len(sample.x) - (len(sample.bounds) - 1)
    variance = np.sum(sample.weight * term**2) / max(freedom, 1)
    return sample.cross(sample.x, sample.x, sample.weight * variance)
