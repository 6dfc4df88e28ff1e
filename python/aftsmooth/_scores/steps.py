"""The classical scores, which are step functions of the coefficients.

Every score is signed to have a positive slope, so Buckley-James's is minus the usual one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._data.sample import TIE_TOLERANCE, Sample
from .._machine import interruptible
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


def scores(sample: Sample, estimator: Estimator, points: Floats) -> Floats:
    """The score at each of the (m, p) points."""
    psi, n_threads = None, sample.n_threads
    size = 1 if estimator.function else n_threads if len(sample.y) > 10**6 else len(points)
    if len(points) > size:
        batches = np.split(points, range(size, len(points), size))
        return np.vstack([scores(sample, estimator, batch) for batch in batches])
    if estimator.function is not None:
        psi = _given_psi(sample, estimator, sample.residuals(points[0]))
    arguments = (
        points, sample.x, sample.y, sample.event, sample.weight, sample.bounds,
        estimator.scheme, psi, TIE_TOLERANCE, n_threads,
    )  # fmt: skip
    if len(points) > n_threads:  # the kernel looks for Ctrl-C between points
        return _core.sweep_scores(*arguments)
    return interruptible(sample.x.shape, _core.sweep_scores, *arguments)


def reweighted_scores(sample: Sample, estimator: Estimator, e: Floats, weights: Floats) -> Floats:
    """The score under each of the (m, n) sets of weights. Not for a user's weight function."""
    terms = _core.reweighted_terms(
        e, sample.event, weights, sample.bounds, estimator.scheme, TIE_TOLERANCE, sample.n_threads
    )
    return sample.cross(terms, sample.x)


def influence(sample: Sample, estimator: Estimator, e: Floats, *, centred: bool = False) -> Floats:
    """The (p, n) influence terms; with `centred`, x less its risk set's mean instead."""
    return interruptible(
        sample.x.shape, _core.influence_terms,
        e, sample.x, sample.event, sample.weight, sample.bounds, estimator.scheme,
        _given_psi(sample, estimator, e), TIE_TOLERANCE, centred, sample.n_threads,
    )  # fmt: skip
