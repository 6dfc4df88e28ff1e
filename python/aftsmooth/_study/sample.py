"""The rows that a score is summed over."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _core
from .._machine import thread_count
from .._types import Flags, Floats, Indices

# Residuals closer than this, in units of the response's spread, differ by round-off alone.
TIE_TOLERANCE = 1e-11


def is_heavily_censored(n_events: int, n_obs: int) -> bool:
    """Whether both quartiles of the times may be the end of follow-up, and so say little."""
    return 4 * n_events < n_obs


@dataclass(frozen=True)
class Sample:
    """Standardised rows, with each stratum's rows adjacent. Identical rows may be merged."""

    x: Floats  # (p, n), centred within strata and whitened
    y: Floats  # the transformed time, with median 0 and robust spread 1
    event: Flags
    weight: Floats  # sampling weight times count
    bounds: Indices  # stratum s is rows bounds[s]:bounds[s + 1]
    n_obs: int  # before merging, counts included
    n_events: int
    h2: Floats | None = None  # the variance that rounding adds to y
    max_threads: int | None = None

    @property
    def n_threads(self) -> int:
        return thread_count(self.max_threads)

    @property
    def n_strata(self) -> int:
        return len(self.bounds) - 1

    @property
    def is_heavily_censored(self) -> bool:
        return is_heavily_censored(self.n_events, self.n_obs)

    def by_stratum(self, values: Floats) -> Floats:
        """The sums of (..., n) values within each stratum."""
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)

    def to_rows(self, by_stratum: Floats) -> Floats:
        return by_stratum.repeat(np.diff(self.bounds), axis=-1)

    def residuals(self, theta: Floats) -> Floats:
        return _core.residuals(self.y, self.x, theta, self.n_threads)

    @cached_property
    def event_weight(self) -> float:
        return float(self._events[1].sum())

    @property
    def event_covariance(self) -> Floats:
        """The covariance of x among the events, within strata."""
        return self._events[0]

    @cached_property
    def _events(self) -> tuple[Floats, Floats]:
        failed = self.weight * self.event
        totals = self.by_stratum(failed)
        sums = _core.stratum_sums(self.x, failed, self.bounds, self.n_threads)
        between = self.cross(sums, sums, 1 / np.where(totals > 0, totals, 1.0))
        return (self.cross(self.x, self.x, failed) - between) / totals.sum(), totals

    @cached_property
    def leverage(self) -> Floats:
        """|x_i|^2, which is n_obs times the row's hat value."""
        return _core.square_lengths(np.eye(len(self.x)), self.x, self.n_threads)

    def cross(self, a: Floats, b: Floats, weight: Floats | None = None) -> Floats:
        """The sum over rows of weight * a_i b_i'."""
        return _core.cross(a, b, weight, self.n_threads)

    def total(self, terms: Floats, weight: Floats) -> Floats:
        """The sum over rows of weight * terms_i."""
        return self.cross(terms, weight[None])[:, 0]

    def reweighted(self, weight: Floats) -> Sample:
        """The sample under new weights, without the rows whose weight is zero."""
        if weight.all():
            return replace(self, weight=weight)
        rows = np.flatnonzero(weight)
        return replace(self.subset(rows), weight=weight[rows])

    def subset(self, rows: Indices) -> Sample:
        """The given rows, which must be in rising order."""
        return replace(
            self,
            x=self.x.take(rows, axis=1),
            y=self.y[rows],
            event=self.event[rows],
            weight=self.weight[rows],
            bounds=np.unique(np.searchsorted(rows, self.bounds)),
            h2=None if self.h2 is None else self.h2[rows],
        )
