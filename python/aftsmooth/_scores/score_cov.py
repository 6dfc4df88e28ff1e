"""The papers' formulas for the covariance of an AFT score over independent rows."""

from __future__ import annotations

from .._core import Weighting
from .._study.sample import Sample
from .._types import Floats
from . import steps
from .pairs import RiskSets
from .rank_score import RankScore, Scheme


def plain_risk_sets(sample: Sample, estimator: RankScore, e: Floats) -> tuple[RiskSets, Floats]:
    """Each row's risk set, and the sum of psi^2 dLambda up to it."""
    at_risk, psi, _ = steps.row_terms(sample, estimator, e)
    mean = sample.x - steps.influence(sample, estimator, e, centred=True)
    term = steps.row_terms_given(sample, Scheme(Weighting.GIVEN), psi**2, e)[2]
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
