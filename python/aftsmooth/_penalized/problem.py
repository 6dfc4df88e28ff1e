"""The scaled rows of a penalised fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import _core
from .._machine import thread_count
from .._prediction.curve import Curve
from .._study.study import Study
from .._types import Flags, Floats, Indices, Mask

_CONSTANT = 1e-13  # of a column's size; a smaller spread is round-off
# Adding and subtracting these rounds to 2^-26 and 2^-32. That erases the round-off by which other
# units differ, which the solver would otherwise grow to its own tolerance.
_X_ROUNDER, _Y_ROUNDER = 1.5 * 2.0**26, 1.5 * 2.0**20
_GRAIN = 2.0**-26


class Scales(NamedTuple):
    """In the user's units a residual is y_centre + y_spread e - coef'x_centres."""

    x_centres: Floats
    x_spreads: Floats  # infinite for a constant column
    y_centre: float
    y_spread: float

    def to_user(self, theta: Floats) -> Floats:
        return theta * (self.y_spread / self.x_spreads) + 0.0

    def from_user(self, coef: Floats) -> Floats:
        return coef * np.where(np.isinf(self.x_spreads), 0.0, self.x_spreads / self.y_spread)


@dataclass(frozen=True)
class Problem:
    """The rows are in an order of their own, so that the user's changes no bit."""

    x: Floats  # (p, n), each column with mean 0 and SD 1
    y: Floats
    event: Flags
    weight: Floats  # zero in a row that is held out
    bounds: Indices
    is_penalized: Mask
    l1_ratio: float
    scales: Scales
    max_threads: int | None = None

    @property
    def n_threads(self) -> int:
        return thread_count(self.max_threads)

    @property
    def n_events(self) -> int:
        return int(np.count_nonzero(self.event * self.weight))

    def loss(self) -> _core.RoundedLoss:
        return _core.RoundedLoss(self.event, self.weight, self.bounds)

    def among(self, rows: Mask) -> Problem:
        return replace(self, weight=self.weight * rows)

    def residuals(self, theta: Floats) -> Floats:
        return _core.residuals(self.y, self.x, theta, self.n_threads)

    def curves(self, coef: Floats) -> list[Curve]:
        """Of the residuals in each stratum, in the user's units."""
        scales, theta = self.scales, self.scales.from_user(coef)
        e = scales.y_spread * self.residuals(theta) + (scales.y_centre - coef @ scales.x_centres)
        tolerance = _GRAIN * scales.y_spread * (1 + float(np.abs(theta).sum()))
        strata = (slice(*ends) for ends in pairwise(self.bounds))
        return [Curve.fit(e[s], self.event[s], self.weight[s], tolerance) for s in strata]


def scaled_problem(
    study: Study, table: Floats, is_penalized: Mask, l1_ratio: float
) -> tuple[Problem, Indices, Floats]:
    """The problem, the user's position of each of its rows, and the columns' (2, p) limits.

    `study` has the outcome and no columns, since it would whiten them.
    """
    sample = study.sample
    y = (sample.y + _Y_ROUNDER) - _Y_ROUNDER
    rows = np.arange(len(y)) if study.order is None else study.order
    stratum = sample.to_rows(np.arange(sample.n_strata))
    order = np.lexsort((table[rows, 0], table[rows, -1], sample.event, y, stratum))
    rows, weight, whole = rows[order], sample.weight[order], np.array([0, len(y)])

    x, origin = _core.transposed(table, rows, sample.n_threads)
    limits = origin + np.array([x.min(axis=1), x.max(axis=1)])
    centres = _core.stratum_sums(x, weight, whole, sample.n_threads) / weight.sum()
    x -= centres
    size = limits[1] - limits[0]
    size[size <= _CONSTANT * np.abs(origin)] = np.inf
    x /= size[:, None]  # so that no square overflows
    spreads = np.sqrt(np.einsum("ki,ki,i->k", x, x, weight) / (weight.sum() - 1))
    spreads[np.isinf(size)] = 1.0
    x /= spreads[:, None]
    x += _X_ROUNDER
    x -= _X_ROUNDER
    scales = Scales(origin + centres[:, 0], size * spreads, study.y_centre, study.y_spread)
    problem = Problem(
        x, y[order], sample.event[order], weight, sample.bounds, is_penalized, l1_ratio, scales,
        sample.max_threads,
    )  # fmt: skip
    return problem, rows, limits
