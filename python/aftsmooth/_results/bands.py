"""Intervals for the cases that a result predicts for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import DataWarning, InputError, warn
from .._input.values import RowNames
from .._prediction.lifetimes import Lifetimes
from .._prediction.limits import Limits
from .._prediction.uncertainty import LEAST_EVENTS, Uncertainty
from .._types import Floats, Indices
from . import laws
from .cases import TOO_LONG, Cases

_AT_ONCE = 2**15  # limits, so that the working arrays stay in the cache
_INVOLVED = 0.3  # of a column's range; the rows that share no lone unit's value lie near its mean
_WHY_NOT = (
    f"{TOO_LONG}, or the stratum has under {LEAST_EVENTS} events, or one fitted row or cluster "
    "decides a coefficient that matters,"
)


@dataclass(frozen=True)
class Bands:
    cases: Cases
    uncertainty: Uncertainty
    level: float
    undetermined: Floats | None  # the directions of the coefficients that one unit decides

    def _limits(self, width: int, of: Callable[[Limits], Floats]) -> tuple[Floats, Floats]:
        cases, reach = self.cases, float(laws.reach(self.level, self.uncertainty.df))
        if cases.paths is not None:
            raise InputError("Intervals are for fixed covariates, not for a path with stop=.")
        rare, size = -math.log((1 - self.level) / 2), _AT_ONCE // max(width, 1) + 1

        def of_stratum(own: Lifetimes, rows: Indices) -> Floats:
            assert cases.matrix is not None
            result = np.full((len(rows), 2 * width), np.nan)
            if (table := self.uncertainty.table(int(cases.stratum[rows[0]]))) is None:
                return result
            x = cases.matrix[rows] - table.centre
            z = x @ self.uncertainty.scaling
            for part in (slice(k, k + size) for k in range(0, len(rows), size)):
                some = own._replace(linear=own.linear[part], given=own.given[part])
                result[part] = of(Limits(some, table, z[part], reach, rare))
            if (directions := self.undetermined) is not None:
                ranges = np.abs(directions) @ np.ptp(cases.baseline.limits, axis=0)
                result[(np.abs(x @ directions.T) > _INVOLVED * ranges).any(axis=1)] = np.nan
            return result

        both = cases.predict(2 * width, of_stratum, _WHY_NOT)
        return both[:, :width].copy(), both[:, width:].copy()

    def survival(self, times: Floats) -> tuple[Floats, Floats]:
        return self._limits(len(times), lambda own: own.survival(times))

    def events(self, times: Floats) -> tuple[Floats, Floats]:
        return self._limits(len(times), lambda own: own.cumulative_hazard(times))

    def quantiles(self, q: Floats) -> tuple[Floats, Floats]:
        lower, upper = self._limits(len(q), lambda own: own.quantile(q))
        if np.isinf(upper).any():
            rows = RowNames()(np.isinf(upper).sum(axis=1) > 0)
            warn(
                f"The data do not reach the upper limit in {rows}, so it is infinite.", DataWarning
            )
        return lower, upper
