"""What the AFT and quantile scores share: a study, a smoothed form and a classical one."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError
from .._fits.roots import score_cov_at
from .._fits.solution import Solution
from .._solvers.newton_steps import Guess, Precision, Problem, solve
from .._solvers.sandwich import Linearisation, iterate_covariance
from .._study.sample import Sample
from .._study.study import Study
from .._study.tally import centre_and_spread
from .._types import Floats
from .._variance.interface import EstimatingFunction, Resampling

# A standard error times sqrt(n) is near the residuals' spread. These shares of it are suspect.
_TOO_PRECISE, _TOO_PRECISE_WITH_TIES = 0.01, 0.3
_ROUND_OFF = 1e-5  # the same, of the response's spread
# A refit ends at a step s for which Newton's error, s^2 / sqrt(events) SEs, is negligible.
_REFIT_STEPS, _REFIT_TOL, _LONGEST_LAST_STEP = 30, 0.04, 0.3


@dataclass(frozen=True, eq=False)
class Regression(EstimatingFunction):
    study: Study
    solution: Solution

    @abstractmethod
    def smoothed_score(self, sample: Sample) -> Callable[[Floats, Floats | None], Any]:
        """A function of theta and the smoothing matrix. Its points also have `influence()`."""

    @abstractmethod
    def classical_refit(self, sample: Sample, start: Floats, target: Floats) -> Floats | None: ...

    @abstractmethod
    def is_identified(self, sample: Sample) -> bool:
        """Whether a resample still determines every coefficient."""

    def safe_slope(self, sample: Sample) -> Floats | None:
        return None

    @property
    def sample(self) -> Sample:
        return self.study.sample

    @property
    def slope_point(self) -> Floats:
        return self.solution.slope_theta

    @cached_property
    def influence_terms(self) -> Floats:
        """The (p, n) terms behind the default V."""
        smoothed, solution = self.smoothed_score(self.sample), self.solution
        return smoothed(solution.v_theta, solution.smoothing.matrix).influence()

    @cached_property
    def _pilot(self) -> Linearisation:
        return self.solution.sandwich or self._sandwich(None)

    def pilot(self) -> Linearisation:
        return self._pilot

    def sandwich(self, score_cov: Floats) -> Linearisation:
        return self._sandwich(score_cov)

    def _sandwich(self, score_cov: Floats | None) -> Linearisation:
        smoothed, smoothing = self.smoothed_score(self.sample), self.solution.smoothing.matrix
        first = smoothed(self.slope_point, smoothing)
        if score_cov is None:
            score_cov = score_cov_at(self.study, first)
        if not self.solution.smoothing.adapts or smoothing is None:
            return iterate_covariance(lambda _: first.slope, score_cov, np.eye(len(score_cov)), 1)

        def slope_under(cov: Floats) -> Floats:
            return (first if cov is smoothing else smoothed(self.slope_point, cov)).slope

        return iterate_covariance(slope_under, score_cov, smoothing)

    def doubt_about(self, cov: Floats) -> str | None:
        if self._is_implausibly_precise(cov):
            return (
                "one is near zero, as happens with tied residuals, very few clusters or extreme "
                "weights; for rounded survival times give time_resolution= the rounding step"
            )
        return super().doubt_about(cov)

    def _is_implausibly_precise(self, cov: Floats) -> bool:
        """Whether some standard error is far below what the residuals' spread allows."""
        if not np.isfinite(cov).all():
            return False
        smallest = math.sqrt(max(np.linalg.eigvalsh(cov)[0], 0.0) * self.sample.n_obs)
        is_tied = self.study.has_heavy_ties and self.sample.h2 is None
        share = _TOO_PRECISE_WITH_TIES if is_tied else _TOO_PRECISE
        if smallest > share:  # the residuals spread no wider than the response
            return False
        spread = centre_and_spread(np.sort(self.sample.residuals(self.theta)))[1]
        return smallest < share * spread or smallest < _ROUND_OFF

    def require_independent_rows(self, kind: str) -> None:
        units = self.study.units
        has_clusters = units.cluster is not None and units.n_units < self.sample.n_obs
        if has_clusters or units.is_sampled:
            reason = "clusters" if has_clusters else "sampling weights"
            raise InputError(
                f"score_cov={kind!r} assumes independent, equally weighted rows, and this fit has "
                f"{reason}. Use score_cov='influence' or 'bootstrap'."
            )

    def resampling(self) -> Resampling:
        units = self.study.units
        return Resampling(units.fingerprints(self.sample), units.sizes, len(units.weight))

    def refit(
        self, multipliers: Floats | None, target: Floats, smooth: bool | None
    ) -> Floats | None:
        sample, linear, expected = self.sample, self.pilot(), np.zeros(len(target))
        if multipliers is not None:
            weight = self.study.units.weights_under(multipliers[None])[0]
            expected = sample.total(self.influence_terms, weight - sample.weight)
            if not (weight * sample.event).any():
                return None
            sample = sample.reweighted(weight)
            if len(sample.y) < len(weight) and not self.is_identified(sample):
                return None
        start = self.theta + np.linalg.solve(linear.slope, target - expected)
        smooth = self.solution.is_smoothed if smooth is None else smooth
        if not smooth and (found := self.classical_refit(sample, start, target)) is not None:
            return found
        tol = min(_LONGEST_LAST_STEP, _REFIT_TOL * sample.n_events**0.25)
        smoothed, matrix = self.smoothed_score(sample), self.solution.smoothing.matrix
        problem = Problem(smoothed, sample.n_events, None, target, self.safe_slope(sample))
        precision, guess = Precision(_REFIT_STEPS, tol), Guess(start, linear.cov)
        root = solve(problem, precision, guess, matrix, adapt=False)
        if root.linear.trouble:
            return None
        # A second try at the classical root starts from the smoothed one.
        return root.theta if smooth else self.classical_refit(sample, root.theta, target)
