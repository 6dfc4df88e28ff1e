"""Scores that a true model would also solve, less what its fit has absorbed.

The fit's own block is always Gehan's. Any estimate near its root then serves, to first order.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._core.linalg import inverse_or_nan
from ...._core.types import Floats
from ...._design.sample import Sample
from ..equation import RankEquation
from ..estimators.base import Estimator
from ..estimators.gehan import GEHAN
from ..estimators.logrank import WeightedLogRank
from ..scores import routing
from ..scores.smoothed import NO_SMOOTHING, RankSmoothing, smoothed_score_on

_ABSORBED = 1e-9  # of a column's slope; less is round-off
_EVENTS_TO_SHOW_ROUNDING = 1000  # with fewer, its bias is lost in the noise


class Block(NamedTuple):
    terms: Floats  # one column for each of the sample's rows
    slope: Floats
    unrounding: Floats  # the part of the terms' sum that undoes the bias of rounded times


@dataclass(frozen=True)
class _SignedWeights(WeightedLogRank):
    def weights_at(self, survival: Floats) -> Floats:
        assert self.function is not None
        return self.function(survival)


@dataclass(frozen=True, eq=False)
class Scores:
    equation: RankEquation
    extra: Floats  # columns that the model leaves out

    def _evaluate(self, sample: Sample, estimator: Estimator) -> Block:
        """The columns beyond the model's have coefficients of zero."""
        equation, p = self.equation, len(self.equation.theta)
        fitted = equation.solution.smoothing
        matrix, theta = np.eye(len(sample.x)) * NO_SMOOTHING, np.zeros(len(sample.x))
        cov = fitted.matrix if fitted.adapts and fitted.matrix is not None else equation.pilot().cov
        # A narrower slope is noisy, which makes the tests timid; a wider one is biased.
        matrix[:p, :p], theta[:p] = cov / p**0.5, equation.theta
        smoothing = RankSmoothing(
            matrix=matrix, evaluation=routing.evaluation_for(equation.design, "auto")
        )

        def at(rows: Sample) -> tuple[Floats, Floats]:
            smoothed = smoothed_score_on(rows, estimator, smoothing)
            slope = smoothed.sums(theta, matrix)[1]
            return smoothed.influence(), slope

        terms, slope = at(sample)
        if sample.h2 is None or sample.n_events < _EVENTS_TO_SHOW_ROUNDING:
            return Block(terms=terms, slope=slope, unrounding=np.zeros(len(terms)))
        # Rounding blurs by h2 and smoothing by as much again, so 2 h2 and 3 h2 lead back to none.
        change = 2 * (terms - at(replace(sample, h2=2 * sample.h2))[0])
        return Block(
            terms=terms + change, slope=slope, unrounding=sample.total(change, sample.weight)
        )

    @cached_property
    def _gehan(self) -> Block:
        sample = self.equation.sample
        return self._evaluate(replace(sample, x=np.vstack([sample.x, self.extra])), GEHAN)

    def _adjusted(self, block: Block) -> Block:
        own, p = self._gehan, len(self.equation.theta)
        absorbed = block.slope[:, :p] @ inverse_or_nan(own.slope[:p, :p])
        return Block(
            terms=block.terms - absorbed @ own.terms[:p],
            slope=block.slope - absorbed @ own.slope[:p, : block.slope.shape[1]],
            unrounding=block.unrounding - absorbed @ own.unrounding[:p],
        )

    def of_extra_columns(self) -> Block:
        """With the slope in their own coefficients. One that the model holds has no terms."""
        p = len(self.equation.theta)
        block = self._adjusted(Block(*(own[p:] for own in self._gehan)))
        before, after = (np.abs(own.diagonal(p)) for own in (self._gehan.slope[p:], block.slope))
        is_held = after <= _ABSORBED * before
        block.terms[is_held] = block.unrounding[is_held] = 0.0
        return block._replace(slope=block.slope[:, p:])

    def under_weights(self, psi: Callable[[Floats], Floats]) -> Block:
        """The model's own columns in the user's units, weighted by a function of S."""
        block = self._evaluate(self.equation.sample, _SignedWeights("", function=psi))
        to_user = np.linalg.inv(self.equation.design.matrix)
        return Block(*(to_user @ own for own in self._adjusted(block)))
