"""A set of scores against their own covariance, and whether the sample can bear that test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._core.types import Floats
from ...._design.design import Design
from .scores import Block

_REDUNDANT = 1e-9  # an eigenvalue of the scores' correlation
# Below these, true models were rejected less than 3% or more than 7% of the time.
_LEAST_EVENTS, _LEAST_RARE_EVENTS, _LEAST_CLUSTERS, _UNITS_A_SCORE, _LEAST_SIZE = 30, 80, 20, 3, 10
_PLENTY = 200  # units a score, beyond which the distribution is chi-squared to three digits
_MOST_DOUBT = 0.4  # of a variance; beyond it rounding also misled the tests that it barely moved
_LEFT_OVER = 0.25  # of the correction for rounding, by which it may itself be wrong


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float  # NaN if the sample is too small


class Statistics:
    def __init__(self, design: Design, blocks: list[Block]) -> None:
        sample, units = design.sample, design.by_row.units
        self._design, self._terms = design, np.vstack([block.terms for block in blocks])
        doubt = _LEFT_OVER * np.concatenate([block.unrounding for block in blocks])
        self.score = sample.total(self._terms, sample.weight)
        self.cov = design.units.covariance(self._terms, sample.n_threads) + np.outer(doubt, doubt)
        self.is_coarse = bool((doubt**2 > _MOST_DOUBT * self.cov.diagonal()).any())
        n_clusters = math.inf if units.cluster is None else units.n_units
        self._n_units = min(sample.n_events, n_clusters)
        least = _LEAST_RARE_EVENTS if sample.is_heavily_censored else _LEAST_EVENTS
        self._is_small = sample.n_events < least or n_clusters < _LEAST_CLUSTERS

    def _size(self, whitener: Floats, which: list[int]) -> float:
        """The number of normal terms whose leverages would be as uneven as these."""
        units, df = self._design.units, len(whitener)
        sums = whitener @ units.sums(self._terms[which], self._design.sample.n_threads)
        leverage = np.square(sums).sum(axis=0)
        squares = np.square(leverage) / (1.0 if units.sizes is None else units.sizes**3)
        return float(df * (df + 2) / squares.sum() - 2)

    def test(self, which: list[int], *, may_be_rare: bool = False) -> Test:
        """`may_be_rare` is for indicators, which a few of the rows may carry."""
        from scipy.special import betaincc, chdtrc

        which = [k for k in which if self.cov[k, k] > 0]
        if not which:
            return Test(statistic=math.nan, df=0, p_value=math.nan)
        scale = np.sqrt(self.cov.diagonal()[which])
        values, vectors = np.linalg.eigh(self.cov[np.ix_(which, which)] / np.outer(scale, scale))
        is_kept = values > _REDUNDANT
        whitener = (vectors[:, is_kept] / np.sqrt(values[is_kept])).T / scale
        statistic = float(np.square(whitener @ self.score[which]).sum())
        df, size = len(whitener), math.inf
        if may_be_rare or 2 < df > self._n_units / _PLENTY:
            size = self._size(whitener, which)
        if self._is_small or self._n_units < _UNITS_A_SCORE * df or size < _LEAST_SIZE:
            return Test(statistic=statistic, df=df, p_value=math.nan)
        p_value = chdtrc(df, statistic)
        if df > 2 and math.isfinite(size):
            # The statistic is bounded, and for normal terms has a beta distribution. These are a
            # fit's residuals and fall between the two, so each gets half the say.
            beta = betaincc(df / 2, max(size - df, 1) / 2, min(statistic / size, 1.0))
            p_value = (p_value + beta) / 2
        return Test(statistic=statistic, df=df, p_value=float(p_value))
