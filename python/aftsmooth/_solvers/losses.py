"""The Gehan and quantile losses, in the form that `piecewise.minimise` takes."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._machine import interruptible
from .._study.sample import Sample
from .._types import Floats, Indices
from .piecewise import Kinks

_OVERLAPS_FOR_A_KINK = 16  # at most; intervals overlap far more often than pairs can cross


def _reach(x: Floats) -> Floats:
    """The most that each residual moves within a box of radius 1."""
    reach = np.abs(x[0])
    for column in x[1:]:
        reach += np.abs(column)
    return reach


class GehanLoss:
    """The sum of leading_i * weight_j * max(0, e_j - e_i) over pairs within strata."""

    def __init__(self, sample: Sample, leading: Floats) -> None:
        self._sample, self._leading, self._reach = sample, leading, _reach(sample.x)

    def _terms_in_order(self, order: Indices) -> Floats:
        """Each row's term of the gradient, if residuals rose strictly in this order."""
        sample = self._sample
        weight, leading = sample.weight[order], self._leading[order]
        sizes, starts, lasts = np.diff(sample.bounds), sample.bounds[:-1], sample.bounds[1:] - 1
        above, below = np.cumsum(weight), np.cumsum(leading) - leading
        above = np.repeat(above[lasts], sizes) - above
        below -= np.repeat(below[starts], sizes)
        terms = np.empty(len(order))
        terms[order] = leading * above - weight * below
        return terms

    def _overlaps(self, e: Floats, radius: float) -> tuple[Indices, Indices]:
        sample = self._sample
        arguments = e, radius * self._reach, sample.bounds, sample.n_threads
        return interruptible(sample.x.shape, _core.overlaps, *arguments)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        e = self._sample.residuals(theta)
        terms = self._terms_in_order(self._overlaps(e, 0.0)[0])
        return -float(np.sum(terms * e)), self._sample.total(self._sample.x, terms)

    def kinks(self, theta: Floats, radius: float, limit: int) -> Kinks | None:
        sample = self._sample
        e = sample.residuals(theta)
        order, stop = self._overlaps(e, radius)
        n_partners = stop - np.arange(1, len(e) + 1)
        if n_partners.sum() > _OVERLAPS_FOR_A_KINK * limit:
            return None
        owners = np.flatnonzero(n_partners)
        n_partners = n_partners[owners]
        first = np.repeat(owners, n_partners)
        ahead = np.arange(len(first)) - np.repeat(np.cumsum(n_partners) - n_partners, n_partners)
        i, j = order[first], order[first + 1 + ahead]
        weight = self._leading[i] * sample.weight[j] + self._leading[j] * sample.weight[i]
        direction, gap = sample.x.take(j, axis=1) - sample.x.take(i, axis=1), e[j] - e[i]
        reach = radius * _reach(direction)
        # The order counted every pair as rising. Take back those that need not be.
        doubtful = (gap < reach) & (reach > 0) & (weight > 0)
        is_kink = doubtful & (gap > -reach)
        if np.count_nonzero(is_kink) > limit:
            return None
        gradient = sample.total(sample.x, self._terms_in_order(order))
        gradient += sample.total(direction, weight * doubtful)
        return Kinks(gradient, direction[:, is_kink], gap[is_kink], weight[is_kink])


class QuantileLoss:
    """The sum of weight * (max(0, e) - (1 - tau) e)."""

    def __init__(self, sample: Sample, tau: float) -> None:
        self._sample, self._tau, self._reach = sample, tau, _reach(sample.x)

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        e = self._sample.residuals(theta)
        terms = self._sample.weight * (1 - self._tau - (e > 0))
        return -float(np.sum(terms * e)), self._sample.total(self._sample.x, terms)

    def kinks(self, theta: Floats, radius: float, limit: int) -> Kinks | None:
        sample = self._sample
        e, reach = sample.residuals(theta), radius * self._reach
        rows = np.flatnonzero(np.abs(e) < reach)
        if len(rows) > limit:
            return None
        gradient = sample.total(sample.x, sample.weight * (1 - self._tau - (e >= reach)))
        return Kinks(gradient, sample.x[:, rows], e[rows], sample.weight[rows])
