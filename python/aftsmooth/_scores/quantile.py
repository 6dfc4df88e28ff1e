"""The quantile regression score, plain and smoothed."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._study.sample import TIE_TOLERANCE, Sample
from .._study.units import Units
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


class SmoothedQuantileScore(_core.Score):
    """The mean of the score over normal perturbations of theta. It serves as a `Walk` does."""

    def __init__(self, sample: Sample, tau: float, units: Units | None = None) -> None:
        super().__init__(len(sample.x))
        self._sample, self._tau, self._units = sample, tau, units

    def sums(self, theta: Floats, smoothing: Floats | None) -> tuple[Floats, Floats, float]:
        assert smoothing is not None
        sample = self._sample
        self._e = e = sample.residuals(theta)
        r = np.sqrt(_core.square_lengths(_core.root_of(smoothing), sample.x, sample.n_threads))
        below, density = _core.normal(-e / r)
        term = sample.weight * (below - self._tau)
        self._slope = sample.cross(sample.x, sample.x, sample.weight * density / r)
        objective = float(np.sum(sample.weight * r * density - term * e))
        return sample.total(sample.x, term), self._slope, objective

    def sandwich_slope(self) -> Floats:
        return self._slope

    def influence(self) -> Floats:
        """The rows' (p, n) influence terms."""
        return self._sample.x * row_terms(self._e, self._tau)

    def score_cov(self) -> Floats:
        assert self._units is not None
        return self._units.covariance(self.influence(), self._sample.n_threads)
