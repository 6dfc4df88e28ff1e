"""A fitted regression score: a design, a solution, and a smoothed and a classical form."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import _core
from .._core.errors import InputError
from .._core.linalg import inverse_or_nan
from .._core.state import Medium
from .._core.types import Floats
from .._design.design import Design
from .._design.lone_units import LoneUnits
from .._design.response import centre_and_spread
from .._design.sample import Sample
from .._design.state import design_state
from .._design.support import in_coefficients
from .covariance import SandwichParts, iterate_covariance
from .leverage import Correction, Leverages, leverages_of
from .newton import Guess, Precision, Problem, newton_root
from .protocol import EstimatingFunction, Resampling
from .solution import Smoothing, Solution

# A standard error times sqrt(n) is near the residuals' spread. These shares of it are suspect.
_TOO_PRECISE, _TOO_PRECISE_WITH_TIES = 0.01, 0.3
_ROUND_OFF = 1e-5  # the same, of the response's spread
# "auto" keeps the published intervals unless the correction would widen one by more than this.
# Those of independent rows cover better than their leverage suggests, as smoothing widens them.
_TOLERATED_WIDENING, _TOLERATED_WIDENING_OF_DESIGNS = 1.15, 1.06
PLENTY_OF_UNITS = 80  # with the information spread over so many, neither limit was ever reached
# A refit ends at a step s for which Newton's error, s^2 / sqrt(events) SEs, is negligible.
_REFIT_STEPS, _REFIT_TOL, _LONGEST_LAST_STEP = 30, 0.04, 0.3


@dataclass(frozen=True, eq=False)
class Regression(EstimatingFunction):
    design: Design
    solution: Solution[Smoothing]

    @abstractmethod
    def smoothed_score(self, sample: Sample) -> _core.Score: ...

    @abstractmethod
    def classical_refit(self, sample: Sample, start: Floats, target: Floats) -> Floats | None: ...

    @abstractmethod
    def is_identified(self, sample: Sample) -> bool:
        """Whether a resample still determines every coefficient."""

    @abstractmethod
    def information(self) -> Floats:
        """(p, rows), newly made: a row's information is its weight times its outer square."""

    @abstractmethod
    def is_clearly_large(self) -> bool:
        """Whether a cheap test shows that no interval needs correcting."""

    def safe_slope(self, sample: Sample) -> float:
        return 0.0

    def state(self, medium: Medium) -> dict[str, Any]:
        return {"rows": design_state(self.design), "solution": self.solution.state()}

    def under(self, small_sample: bool | str) -> Self:
        """The same estimate, with its intervals corrected or not."""
        return replace(self, solution=replace(self.solution, small_sample=small_sample))

    @property
    def sample(self) -> Sample:
        return self.design.sample

    @property
    def slope_point(self) -> Floats:
        return self.solution.slope_theta

    @cached_property
    def influence_terms(self) -> Floats:
        """The (p, n) terms behind the default V."""
        smoothed, solution = self.smoothed_score(self.sample), self.solution
        smoothed.stand_at(solution.v_theta, solution.smoothing.matrix)
        return smoothed.influence()

    @cached_property
    def _pilot(self) -> SandwichParts:
        return self.solution.sandwich or self._sandwich(None)

    @property
    def lone_units(self) -> LoneUnits | None:
        return self.design.lone_units

    @property
    def undetermined(self) -> Floats | None:
        if self.solution.small_sample is False or self.lone_units is None:
            return None
        return in_coefficients(self.lone_units.directions, self.coordinates.to_user)

    def inflated_sums(self) -> tuple[Leverages, Floats] | None:
        """The leverages, and each unit's corrected, whitened influence; None for a flat score."""
        sample, units, sandwich = self.sample, self.design.units, self.pilot()
        if not np.isfinite(sandwich.cov).all():
            return None
        try:
            leverages, whitener = leverages_of(
                self.information(), self.design.by_row.units, sandwich.slope, sample.max_threads
            )
        except np.linalg.LinAlgError:
            return None
        sums = units.sums(self.influence_terms, sample.n_threads)
        _core.lower_product(whitener, sums, sums, sample.n_threads)
        if units.sizes is not None:
            sums /= units.sizes
        leverages.inflate(sums)
        return leverages, sums

    @cached_property
    def correction(self) -> Correction | None:
        asked, units = self.solution.small_sample, self.design.units
        is_optional = asked == "auto" and not self.solution.smoothing.is_narrow
        if asked is False or (is_optional and self.is_clearly_large()):
            return None
        if (found := self.inflated_sums()) is None:
            return None
        (leverages, sums), to_user = found, self.coordinates.to_user
        corrected = leverages.to_theta @ self.sample.cross(sums, sums, leverages.copies)
        corrected = corrected @ leverages.to_theta.T
        corrected = (corrected + corrected.T) / 2
        del found, sums
        # Leverage is spread over all the rows at risk, but V is estimated from the events alone.
        most = max(self.sample.n_events - len(self.theta), 1)
        df = np.minimum(leverages.df(to_user), most)
        correction = Correction(
            leverages=leverages, plain=self.pilot().cov, corrected=corrected, df=df, most_df=most
        )
        if not is_optional:
            return correction
        widening = correction.widening(to_user)
        if self.undetermined is not None:
            widening = widening[~self.undetermined.any(axis=0)]
        is_plain = not units.is_sampled and (
            units.cluster is None or units.n_units == self.sample.n_obs
        )
        limit = _TOLERATED_WIDENING if is_plain else _TOLERATED_WIDENING_OF_DESIGNS
        return correction if (widening > limit).any() else None

    def pilot(self) -> SandwichParts:
        return self._pilot

    def sandwich(self, score_cov: Floats) -> SandwichParts:
        return self._sandwich(score_cov)

    def _sandwich(self, score_cov: Floats | None) -> SandwichParts:
        smoothed, smoothing = self.smoothed_score(self.sample), self.solution.smoothing.matrix
        smoothed.sums(self.slope_point, smoothing)
        first = smoothed.sandwich_slope()
        if score_cov is None:
            score_cov = self.design.units.covariance(smoothed.influence(), self.sample.n_threads)
        if not self.solution.smoothing.adapts or smoothing is None:
            return iterate_covariance(lambda _: first, score_cov, np.eye(len(score_cov)), 1)

        def slope_under(cov: Floats) -> Floats:
            if cov is smoothing:
                return first
            smoothed.sums(self.slope_point, cov)
            return smoothed.sandwich_slope()

        return iterate_covariance(slope_under, score_cov, smoothing)

    def doubt_about(self, cov: Floats) -> str | None:
        if self.lone_units is None and self._is_implausibly_precise(cov):
            advice = "; for rounded survival times give time_resolution= the rounding step"
            return (
                "one is near zero, as happens with tied residuals, very few clusters or extreme "
                f"weights{advice if self.design.may_be_rounded else ''}"
            )
        return super().doubt_about(cov)

    def _is_implausibly_precise(self, cov: Floats) -> bool:
        """Whether some standard error is far below what the residuals' spread allows."""
        if not np.isfinite(cov).all():
            return False
        is_tied = self.design.has_heavy_ties and self.sample.h2 is None
        share = _TOO_PRECISE_WITH_TIES if is_tied else _TOO_PRECISE
        if _core.has_eigenvalues_above(cov, share**2 / self.sample.n_obs):
            return False  # since the residuals spread no wider than the response
        smallest = math.sqrt(max(np.linalg.eigvalsh(cov)[0], 0.0) * self.sample.n_obs)
        e = self.sample.residuals(self.theta)
        spread = min(centre_and_spread(np.sort(own))[1] for own in (e, e[self.sample.event > 0]))
        return smallest < share * spread or smallest < _ROUND_OFF

    def require_independent_rows(self, kind: str) -> None:
        units = self.design.units
        has_clusters = units.cluster is not None and units.n_units < self.sample.n_obs
        has_clusters &= not self.design.has_strata_as_units  # these formulas work within strata
        if has_clusters or units.is_sampled:
            reason = "clusters" if has_clusters else "sampling weights"
            raise InputError(
                f"score_cov={kind!r} assumes independent, equally weighted rows, and this fit has "
                f"{reason}. Use score_cov='influence' or 'bootstrap'."
            )

    def resampling(self) -> Resampling:
        units = self.design.units
        return Resampling(
            fingerprints=units.fingerprints(self.sample),
            sizes=units.sizes,
            n_rows=len(units.weight),
        )

    def refit(
        self, multipliers: Floats | None, target: Floats, smooth: bool | None
    ) -> Floats | None:
        sample, sandwich, expected = self.sample, self.pilot(), np.zeros(len(target))
        if multipliers is not None:
            weight = self.design.units.weights_under(multipliers[None])[0]
            expected = sample.total(self.influence_terms, weight - sample.weight)
            if not (weight * sample.event).any():
                return None
            sample = sample.reweighted(weight)
        start = self.theta + inverse_or_nan(sandwich.slope) @ (target - expected)
        if len(sample.y) < len(self.sample.y) and not self.is_identified(sample):
            return self.unidentified_root(sample, start, smooth)
        return self.root(sample, start, target, smooth)

    def unidentified_root(
        self, sample: Sample, start: Floats, smooth: bool | None
    ) -> Floats | None:
        return None

    def root(
        self, sample: Sample, start: Floats, target: Floats, smooth: bool | None
    ) -> Floats | None:
        smooth = self.solution.is_smoothed if smooth is None else smooth
        if not smooth and (found := self.classical_refit(sample, start, target)) is not None:
            return found
        tol = min(_LONGEST_LAST_STEP, _REFIT_TOL * sample.n_events**0.25)
        smoothed, matrix = self.smoothed_score(sample), self.solution.smoothing.matrix
        problem = Problem(
            score=smoothed,
            n_events=sample.n_events,
            wants_cov=False,
            target=target,
            safe_slope=self.safe_slope(sample),
        )
        precision, guess = Precision(_REFIT_STEPS, tol), Guess(start, self.pilot().cov)
        root = newton_root(problem, precision, guess, matrix, adapt=False)
        if root.sandwich.trouble:
            return None
        # A second try at the classical root starts from the smoothed one.
        return root.theta if smooth else self.classical_refit(sample, root.theta, target)
