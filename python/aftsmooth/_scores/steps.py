"""The classical scores, which are step functions of the coefficients.

Every score is signed to have a positive slope, so Buckley-James's is minus the usual one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.sample import TIE_TOLERANCE, Sample
from .._types import Floats
from .estimators import PRENTICE, Estimator


class RowTerms(NamedTuple):
    at_risk: Floats
    psi: Floats
    term: Floats  # the score is x @ (weight * term)


def _given_psi(sample: Sample, estimator: Estimator, e: Floats) -> Floats | None:
    if estimator.function is None:
        return None
    return estimator.psi(row_terms(sample, PRENTICE, e).psi)


def row_terms(sample: Sample, estimator: Estimator, e: Floats) -> RowTerms:
    psi = _given_psi(sample, estimator, e)
    return RowTerms(*row_terms_given(sample, estimator.scheme, psi, e))


def row_terms_given(
    sample: Sample, scheme: tuple[int, float, float], psi: Floats | None, e: Floats
) -> Floats:
    return _core.sweep_rows(
        e, sample.event, sample.weight, sample.bounds, scheme, psi, TIE_TOLERANCE
    )


def scores(sample: Sample, estimator: Estimator, points: Floats) -> Floats:
    """The score at each of the (m, p) points."""
    if estimator.function is not None and len(points) > 1:
        return np.vstack([scores(sample, estimator, point[None]) for point in points])
    psi = None
    if estimator.function is not None:
        psi = _given_psi(sample, estimator, sample.residuals(points[0]))
    return _core.sweep_scores(
        points, sample.x, sample.y, sample.event, sample.weight, sample.bounds,
        estimator.scheme, psi, TIE_TOLERANCE, sample.n_threads,
    )  # fmt: skip


def reweighted_scores(sample: Sample, estimator: Estimator, e: Floats, weights: Floats) -> Floats:
    """The score under each of the (m, n) sets of weights. Not for a user's weight function."""
    terms = _core.reweighted_terms(
        e, sample.event, weights, sample.bounds, estimator.scheme, TIE_TOLERANCE, sample.n_threads
    )
    return sample.cross(terms, sample.x)


def influence(sample: Sample, estimator: Estimator, e: Floats, *, centred: bool = False) -> Floats:
    """The (p, n) influence terms; with `centred`, x less its risk set's mean instead."""
    return _core.influence(
        e, sample.x, sample.event, sample.weight, sample.bounds, estimator.scheme,
        _given_psi(sample, estimator, e), TIE_TOLERANCE, centred, sample.n_threads,
    )  # fmt: skip
