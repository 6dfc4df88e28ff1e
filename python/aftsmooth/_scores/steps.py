"""The classical scores, which are step functions of the coefficients.

Every score is signed to have a positive slope, so Buckley-James's is minus the usual one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._machine import interruptible
from .._study.sample import TIE_TOLERANCE, Sample
from .._types import Floats
from .rank_score import RankScore, Scheme

_KAPLAN_MEIER = Scheme(_core.Weighting.SURVIVAL_POWERS, 1.0)
# Beyond this many rows, one score takes long enough that Ctrl-C must be seen during it.
_LONG_SWEEP = 10**6


class RowTerms(NamedTuple):
    at_risk: Floats
    psi: Floats
    term: Floats  # the score is x @ (weight * term)


def survival_before(sample: Sample, e: Floats) -> Floats:
    """The Kaplan-Meier value at each residual."""
    return row_terms_given(sample, _KAPLAN_MEIER._replace(damping=sample.damping), None, e)[1]


def given_psi(sample: Sample, estimator: RankScore, e: Floats) -> Floats | None:
    return estimator.weights_at(survival_before(sample, e)) if estimator.needs_python else None


def row_terms(sample: Sample, estimator: RankScore, e: Floats) -> RowTerms:
    psi = given_psi(sample, estimator, e)
    return RowTerms(*row_terms_given(sample, estimator.scheme_on(sample), psi, e))


def row_terms_given(sample: Sample, scheme: Scheme, psi: Floats | None, e: Floats) -> Floats:
    return interruptible(
        sample.x.shape,
        _core.sweep_rows,
        e,
        sample.event,
        sample.weight,
        sample.bounds,
        scheme,
        psi,
        TIE_TOLERANCE,
    )


def scores(sample: Sample, estimator: RankScore, points: Floats) -> Floats:
    """The score at each of the (m, p) points."""
    if sample.paths is not None:
        terms = (row_terms(sample, estimator, sample.residuals(point)).term for point in points)
        return np.array([sample.total(sample.x, sample.weight * term) for term in terms])
    psi, n_threads = None, sample.n_threads
    size = n_threads if len(sample.y) > _LONG_SWEEP else len(points)
    size = 1 if estimator.needs_python else size
    if len(points) > size:
        batches = np.split(points, range(size, len(points), size))
        return np.vstack([scores(sample, estimator, batch) for batch in batches])
    if estimator.needs_python:
        psi = given_psi(sample, estimator, sample.residuals(points[0]))
    arguments = (
        points, sample.x, sample.y, sample.event, sample.weight, sample.bounds,
        estimator.scheme_on(sample), psi, TIE_TOLERANCE, n_threads,
    )  # fmt: skip
    if len(points) > n_threads:  # the kernel looks for Ctrl-C between points
        return _core.sweep_scores(*arguments)
    return interruptible(sample.x.shape, _core.sweep_scores, *arguments)


def reweighted_scores(sample: Sample, estimator: RankScore, e: Floats, weights: Floats) -> Floats:
    """The score under each of the (m, n) sets of weights. Not for a user's weight function."""
    terms = _core.reweighted_terms(
        e,
        sample.event,
        weights,
        sample.bounds,
        estimator.scheme_on(sample),
        TIE_TOLERANCE,
        sample.n_threads,
    )
    return sample.cross(terms, sample.x)


def influence(sample: Sample, estimator: RankScore, e: Floats, *, centred: bool = False) -> Floats:
    """The (p, n) influence terms; with `centred`, x less its risk set's mean instead."""
    return interruptible(
        sample.x.shape, _core.influence_terms,
        e, sample.x, sample.event, sample.weight, sample.bounds, estimator.scheme_on(sample),
        given_psi(sample, estimator, e), TIE_TOLERANCE, centred, sample.n_threads,
    )  # fmt: skip
