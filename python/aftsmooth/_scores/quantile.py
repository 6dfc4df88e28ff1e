"""The quantile regression score, plain and smoothed."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._linalg import lower_root
from .._study.sample import TIE_TOLERANCE, Sample
from .._types import Floats


def row_terms(e: Floats, tau: float) -> Floats:
    return (e <= TIE_TOLERANCE) - tau


def scores(sample: Sample, tau: float, points: Floats) -> Floats:
    """The score at each of the (m, p) points."""
    result = np.empty_like(points)
    block = max(1, 2**16 // len(sample.y))
    for first in range(0, len(points), block):
        e = sample.y - points[first : first + block] @ sample.x
        result[first : first + block] = sample.cross(row_terms(e, tau), sample.x, sample.weight)
    return result


class Evaluation:
    """The mean of the score over normal perturbations of `theta` with covariance `smoothing`."""

    def __init__(self, sample: Sample, tau: float, theta: Floats, smoothing: Floats) -> None:
        self._sample, self._tau = sample, tau
        self._e = e = sample.residuals(theta)
        r = np.sqrt(_core.square_lengths(lower_root(smoothing), sample.x, sample.n_threads))
        below, density = _core.normal(-e / r)
        term = sample.weight * (below - tau)
        self.score = sample.total(sample.x, term)
        self.slope = self.sandwich_slope = sample.cross(
            sample.x, sample.x, sample.weight * density / r
        )
        self.objective: float | None = float(np.sum(sample.weight * r * density - term * e))

    def influence(self) -> Floats:
        """The rows' (p, n) influence terms."""
        return self._sample.x * row_terms(self._e, self._tau)
