"""The search for a large sample's root, which takes few of the sums that cost n p^2.

1. Gehan's score, which is monotone, gives a rough root and a covariance to smooth by.
2. The estimate is the root of the narrowly smoothed score.
3. The sandwich's slope has the published, full smoothing, unless that would move the estimate.
   It then has a narrow one, and the last two steps are repeated until the covariance settles.
"""

from __future__ import annotations

import math

import numpy as np

from ...._core import CovarianceTracker
from ...._core.linalg import inverse_or_nan, is_positive_definite
from ...._core.types import Floats
from ...._design.design import Design
from ...._design.points import spells_in
from ...._estimation.covariance import COLLAPSED, RAN_AWAY, SandwichParts, sandwich_cov
from ...._estimation.newton import Guess, Precision, Problem, least_squares_start, newton_root
from ...._estimation.solution import Convergence, Solution
from ..blur import PLAIN_SHIFT, TOLERATED_SHIFT, largest_move, narrow_sharpening
from ..estimators.base import Estimator
from ..estimators.gehan import GEHAN
from ..scores.routing import LATTICE
from ..scores.smoothed import RankSmoothing, narrow_shares
from ..settings import RankSettings
from .pairs import Bandwidths
from .steps import Smoothed, Stand, Steps
from .unit_sums import score_covariance

_ROUGH_TOL = 0.3  # standard errors, in each coordinate
# Times `tol`: V is kept while no event's residual moves by this share of their spread.
_STILL = 5
# Smoothing has a second-order effect, so a matrix within this share of the covariance will do.
_SETTLED = 0.1
_SLOWEST_RATE = 0.7  # at which its changes may die away, under full smoothing
_MOST_ROUNDS = 15


def large_solution(
    design: Design, settings: RankSettings, stages: list[str]
) -> Solution[RankSmoothing]:
    """Return the default fit's solution. Each stage enters itself in `stages` as it begins."""
    guess = settings.guess or least_squares_start(design.sample)
    if settings.init is not None:
        guess = Guess(np.linalg.solve(design.to_user, settings.init), guess.cov)
    search = _Search(design, settings, guess)
    # With entries no score is monotone, and the other estimators keep the Weibull covariance.
    if settings.estimator.is_monotone or not design.has_entries:
        stages.append("rough Gehan fit")
        search.approach()
    stages.append("narrow root")
    search.find_narrow_root()
    if sandwich := search.full_sandwich():
        stages.append("full smoothing")
        return search.solution(sandwich, is_narrow=False)
    stages.append("narrow smoothing")
    return search.solution(search.narrow_sandwich(), is_narrow=True)


class _Search:
    """It holds the latest estimate, smoothing matrix, slope and V, which each stage improves."""

    bandwidths: Bandwidths
    score_cov: Floats

    def __init__(self, design: Design, settings: RankSettings, guess: Guess) -> None:
        self.design, self.estimator = design, settings.estimator
        self.precision = settings.precision
        self.stand = Stand(spells_in(design))
        self.sample = self.stand.spells.sample
        self.theta, self.matrix = guess
        self.slope: Floats | None = None
        self.n_iter = 0
        self.trouble: str | None = None
        for_root, self.slope_share = narrow_shares(len(self.theta))
        has_history = self.stand.spells.history is not None
        self.sharpening = 1.0 if has_history else narrow_sharpening(self.sample, self.estimator)
        self.root_share = for_root * self.sharpening
        self._lone_variance = _lone_variance(design, guess.cov)
        self._v_theta = self.theta
        self._v_residuals: Floats | None = None  # the events', where the estimator's V was taken

    def approach(self) -> None:
        """Move to near Gehan's root, and smooth by its covariance."""
        self.bandwidths = self.stand.bandwidths(self.theta, self.matrix)
        slope = self._step_to_root(GEHAN, self.slope_share, _ROUGH_TOL * len(self.theta) ** 0.5)
        self._take_score_cov(GEHAN)
        cov = sandwich_cov(slope, self.score_cov) + self._lone_variance
        if is_positive_definite(cov):
            self.matrix = cov
        if self.estimator is not GEHAN:
            self.slope = self._v_residuals = None

    def find_narrow_root(self) -> None:
        self.bandwidths = self.stand.bandwidths(self.theta, self.matrix)
        self._step_to_root(self.estimator, self.root_share, self.precision.tol)
        self.stand.movers(self.theta)  # the slope will need them, and they bring the residuals
        if (before := self._v_residuals) is not None:
            moved = np.abs(self._event_residuals() - before).max()
            if moved < _STILL * self.precision.tol * before.std():
                return
        self._take_score_cov(self.estimator)

    def _step_to_root(self, estimator: Estimator, share: float, tol: float) -> Floats:
        """Return the slope that the last step took."""
        problem = Problem(
            score=(
                steps := Steps(self.stand, Smoothed(estimator, self.bandwidths, share), self.slope)
            ),
            n_events=self.sample.n_events,
            safe_slope=estimator.safe_slope(self.sample),
        )
        precision = Precision(max_iter=self.precision.max_iter, tol=tol)
        root = newton_root(problem, precision, Guess(self.theta, self.matrix), None, adapt=False)
        self.theta, self.slope = root.theta, steps.slope
        self.n_iter += root.sandwich.n_iter
        self.trouble = root.sandwich.trouble
        return root.sandwich.slope

    def _event_residuals(self) -> Floats:
        return self.stand.residuals(self.theta).at_exits[self.stand.spells.events.rows]

    def _take_score_cov(self, estimator: Estimator) -> None:
        ranks = self.stand.ranks(self.theta, Smoothed(estimator, self.bandwidths, self.root_share))
        terms, units = ranks.row_terms(self.sample.x), self.design.by_row.units
        self.score_cov = score_covariance(terms, units, self.sample.n_threads)
        self._v_theta, self._v_residuals = self.theta, ranks.pairs.event_e

    def full_sandwich(self) -> SandwichParts | None:
        """Return the sandwich under full smoothing, or None if that would move the estimate."""
        assert self.slope is not None
        narrow_inverse = inverse_or_nan(self.slope)
        narrow_cov = narrow_inverse @ self.score_cov @ narrow_inverse.T
        if self.trouble or not is_positive_definite(narrow_cov + self._lone_variance):
            return None
        bandwidths = self.bandwidths
        if not self.estimator.is_monotone:
            bandwidths = self.stand.bandwidths(self.theta, narrow_cov + self._lone_variance)
        tracker, last_change = CovarianceTracker(bandwidths.matrix), math.inf
        while True:
            ranks = self.stand.ranks(self.theta, Smoothed(self.estimator, bandwidths, 1.0))
            score = ranks.score(self.sample.x)
            if not largest_move(self.design, narrow_inverse @ score, narrow_cov) < PLAIN_SHIFT:
                return None
            sandwich = self._sandwich(ranks.slope(self.sample.x, self.stand.movers(self.theta)))
            step = inverse_or_nan(sandwich.slope) @ score
            tracker.propose(sandwich.cov + self._lone_variance)
            # Wider smoothing flattens the score, which widens it again, and may do so for ever.
            is_settling = tracker.change < _SLOWEST_RATE * last_change
            if not (
                is_settling and largest_move(self.design, step, sandwich.cov) < TOLERATED_SHIFT
            ):
                return None
            if tracker.change < _SETTLED:
                return sandwich
            bandwidths, last_change = self.stand.bandwidths(self.theta, tracker.cov), tracker.change

    def narrow_sandwich(self) -> SandwichParts:
        """Return the sandwich under narrow smoothing, and for Gehan's score let the root follow."""
        tracker = CovarianceTracker(self.matrix)
        for _ in range(_MOST_ROUNDS):
            smoothed = Smoothed(self.estimator, self.bandwidths, self.slope_share)
            movers = self.stand.movers(self.theta)
            self.slope = self.stand.ranks(self.theta, smoothed).slope(self.sample.x, movers)
            del movers
            sandwich = self._sandwich(self.slope)
            # Another estimator's covariance is too noisy to follow, as in a small sample.
            if self.trouble or not self.estimator.is_monotone:
                return sandwich
            tracker.propose(sandwich.cov + self._lone_variance)
            if tracker.has_collapsed or tracker.has_run_away:
                self.trouble = COLLAPSED if tracker.has_collapsed else RAN_AWAY
            if self.trouble or tracker.change < _SETTLED:
                return sandwich
            self.matrix = tracker.cov
            self.find_narrow_root()
        self.trouble = f"the covariance had not settled after {_MOST_ROUNDS} rounds"
        return sandwich

    def _sandwich(self, slope: Floats) -> SandwichParts:
        return SandwichParts(
            slope, self.score_cov, sandwich_cov(slope, self.score_cov), self.n_iter
        )

    def solution(self, sandwich: SandwichParts, *, is_narrow: bool) -> Solution[RankSmoothing]:
        smoothing = RankSmoothing(
            matrix=self.matrix,
            adapts=self.estimator.is_monotone or not is_narrow,
            is_narrow=is_narrow,
            evaluation="auto",
            route=LATTICE,
            sharpening=self.sharpening if is_narrow else self.root_share,
        )
        return Solution(
            theta=self.theta,
            convergence=Convergence("induced smoothing", self.n_iter, self.trouble),
            is_smoothed=True,
            smoothing=smoothing,
            score_cov=sandwich.score_cov,
            sandwich=sandwich,
            v_theta=self._v_theta,
            slope_theta=self.theta,
            small_sample="auto",
        )


def _lone_variance(design: Design, cov: Floats) -> Floats | float:
    """Return a covariance's part in the directions that one unit decides, where V has none."""
    if design.lone_units is None:
        return 0.0
    basis = np.linalg.qr(design.lone_units.directions.T)[0]
    return basis @ (basis.T @ cov @ basis) @ basis.T
