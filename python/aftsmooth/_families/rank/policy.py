"""Which fits are tried, in what order, and which is kept. It reads in the order that it runs.

1. Start-stop rows get a Weibull fit, as a start and as a check on the root.
2. Where narrow smoothing is likely to be needed, it is tried first.
3. Otherwise the published, full smoothing is; and then narrow smoothing, if that would matter.
4. Pairwise steps follow where binned sums are too rough.
5. A smoothing matrix that does not settle is held at its start.
6. Start-stop rows that are still in trouble are fitted again under the Weibull covariance.

A narrow fit always has its intervals corrected for leverage. Another does if they would widen
by enough to matter, which is the rule for every `Regression`; `is_clearly_large` spares the test.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.errors import InputError
from ..._core.linalg import inverse_or_nan, is_positive_definite, standard_errors
from ..._design.design import Design
from ..._design.support import in_coefficients, is_spread_thinly, lone_units
from ..._estimation.covariance import COLLAPSED
from ..._estimation.regression import PLENTY_OF_UNITS
from ..._estimation.solution import Convergence, Solution
from .classical import one_step_solution, unsmoothed_solution
from .roots import FIXED_MATRIX, ROUGH, SmoothedRoot, Start, find_root, refined, start_as_asked
from .scores.smoothed import RankSmoothing, narrow_shares, smoothed_score_on
from .settings import RankSettings
from .weibull import doubt_about_root, weibull_fit

# Under full smoothing the variance of a pair's blur is about 2p / events of the errors'. Beyond
# this much, narrowing is likely.
_WIDE_BLUR = 0.02
# In standard errors. Full smoothing may move an estimate by the first, which costs a 95% interval
# 0.3% of its coverage. A shift of the second, seen from the narrow root, leaves no doubt.
_TOLERATED_SHIFT, _PLAIN_SHIFT = 0.15, 0.3
# Short start-stop rows make a score that changes within a small blur, which `_shift_bound` misses.
_LEAST_BLUR_WITH_ENTRIES = 5e-4
# Under administrative censoring: the narrowest share of the matrix, and the least share * p *
# events, which keeps a few events within a bandwidth of the end of follow-up.
_SHARPEST_SHARE, _LEAST_REACH = 1 / 64, 9
# Wider smoothing flattens the score, which widens it again. Tenfold standard errors show that.
_RUNAWAY_GROWTH = 100
# Of the information. It takes many rows at this bound to cost many degrees of freedom.
_SHARE_OF_ONE_ROW = 0.02

_RAN_AWAY = (
    "the smoothing matrix grew without bound, as it can when a few rows have great leverage, so "
    "it was held at its starting value; check the covariates for outliers"
)


class _Attempt(NamedTuple):
    start: Start
    method: str
    root: SmoothedRoot  # perhaps from cells that are too rough to end on
    has_stalled: bool  # near the root, under a noisy matrix that can be held

    @property
    def is_sound(self) -> bool:
        return self.root.is_usable or self.has_stalled


def solve(
    design: Design, settings: RankSettings
) -> tuple[Solution[RankSmoothing], tuple[str, ...]]:
    """The solution, and the stages that ran."""
    stages: list[str] = []
    if not design.sample.has_entries:
        return _Search(design, settings, stages).solution(), tuple(stages)
    if settings.estimator.is_least_squares:
        raise InputError(
            "Buckley-James does not apply to start-stop rows: it imputes whole lifetimes, and "
            "these rows hold only parts of them. Use a rank estimator."
        )
    stages.append("Weibull start")
    weibull = weibull_fit(design.sample)

    def checked(own: RankSettings) -> Solution[RankSmoothing]:
        solution = _Search(design, replace(own, guess=weibull.guess), stages).solution()
        trouble = solution.convergence.trouble or doubt_about_root(weibull, solution.theta)
        return replace(solution, convergence=solution.convergence._replace(trouble=trouble))

    first = checked(settings)
    if not first.convergence.trouble or settings.smooth is not True or settings.init is not None:
        return first, tuple(stages)
    # With few events the score is rough, and steps can stray. A fixed, wider blur evens it out.
    stages.append("smoothing held at the Weibull covariance")
    matrix = design.to_user @ weibull.guess.cov @ design.to_user.T
    second = checked(replace(settings, smooth=matrix))
    return first if second.convergence.trouble else second, tuple(stages)


class _Search:
    """Stages 2 to 5, each of which enters itself in `stages`."""

    def __init__(self, design: Design, settings: RankSettings, stages: list[str]) -> None:
        self.design, self.settings, self.stages = design, settings, stages
        self.sample, self.estimator = design.sample, settings.estimator

    def solution(self) -> Solution[RankSmoothing]:
        design, settings, chosen = self.design, self.settings, self._choose_width()
        if settings.smooth is False:
            self.stages.append("unsmoothed root")
            return unsmoothed_solution(design, settings, chosen.start, chosen.root)
        if settings.is_one_step:
            self.stages.append("one step")
            return one_step_solution(design, settings, chosen.start, chosen.method)
        return self._settled(chosen)

    # Stages 2 and 3: full or narrow smoothing.

    def _choose_width(self) -> _Attempt:
        sample, mode, narrow = self.sample, self.settings.small_sample, None
        if not isinstance(self.settings.smooth, bool):  # the user's own is never narrowed
            mode = False
        if isinstance(mode, bool):
            return self._attempt(is_narrow=mode)
        is_blurred = 2 * len(sample.x) / sample.n_events > _WIDE_BLUR
        if is_blurred and (sample.is_heavily_censored or not self.estimator.is_monotone):
            narrow = self._attempt(is_narrow=True)
            if narrow.is_sound and self._shift(narrow.root) > _PLAIN_SHIFT:
                return narrow
        full = self._attempt(is_narrow=False)
        if full.root.is_usable and not self._shifts_too_far(full.root):
            return full
        narrow = narrow or self._attempt(is_narrow=True)
        return narrow if narrow.is_sound or full.root.is_usable or sample.has_entries else full

    def _attempt(self, *, is_narrow: bool) -> _Attempt:
        design, settings = self.design, self.settings
        self.stages.append("narrow smoothing" if is_narrow else "full smoothing")
        start, method = start_as_asked(design, settings, is_narrow)
        if settings.smooth is False:  # no matrix is held then, so only a settled root can guide
            return _Attempt(
                start=start,
                method=method,
                root=find_root(design, self.estimator, start, ROUGH),
                has_stalled=False,
            )
        start = Start(start.guess, self._sharpened(start.smoothing))
        precision = ROUGH if settings.is_one_step else settings.precision
        root = find_root(design, self.estimator, start, precision)
        is_unsettled = self._is_noisy(start) and root.sandwich.trouble not in (None, COLLAPSED)
        is_near = is_unsettled and is_positive_definite(root.sandwich.cov)
        has_stalled = is_near and not _ran_away(root, start) and not self.sample.has_entries
        return _Attempt(start=start, method=method, root=root, has_stalled=has_stalled)

    @property
    def _blurs_end_of_follow_up(self) -> bool:
        """With discrete columns the risk set falls there in one step: a bias at any n."""
        return self.estimator.divides_by_risk and self.sample.has_administrative_censoring

    def _sharpened(self, smoothing: RankSmoothing) -> RankSmoothing:
        if not (smoothing.is_narrow and self._blurs_end_of_follow_up):
            return smoothing
        p = len(self.sample.x)
        share = max(_SHARPEST_SHARE, _LEAST_REACH / (p * self.sample.n_events))
        return replace(smoothing, sharpening=min(share / narrow_shares(p)[0], 1.0))

    def _shifts_too_far(self, full: SmoothedRoot) -> bool:
        sample, cov, to_user = self.sample, full.sandwich.cov, self.design.to_user
        blur = 2 * max(len(cov) / sample.n_events, cov.trace())
        z = np.abs(to_user @ full.theta) / standard_errors(to_user, cov)
        has_bound = not sample.has_entries or blur < _LEAST_BLUR_WITH_ENTRIES
        is_bounded = has_bound and self._shift_bound(blur, float(z.max())) < _TOLERATED_SHIFT
        if is_bounded and not self._blurs_end_of_follow_up:
            return False
        return self._shift(full) > _TOLERATED_SHIFT

    def _shift_bound(self, blur: float, z: float) -> float:
        """On how far smoothing moves an estimate that is z standard errors from zero, in those.

        The blur's variance stretches the coefficients, and its width adds noise. The factors bound
        both over random designs of 100 to 5,000 rows and 1 to 20 columns.
        """
        if not self.estimator.is_monotone:
            return 3 * blur * z + 0.5 * math.sqrt(blur)
        # Without censoring Gehan's score is antisymmetric in each pair, so it is not stretched.
        censored = 1 - self.sample.event_weight / self.sample.n_obs
        return 2 * censored**2 * blur * z + 0.45 * math.sqrt(blur)

    def _shift(self, root: SmoothedRoot) -> float:
        """How far the other width would move some coefficient, in standard errors, by one step."""
        other = replace(root.smoothing, is_narrow=not root.smoothing.is_narrow, layout=None)
        other = self._sharpened(other)
        smoothed = smoothed_score_on(self.sample, self.estimator, other)
        score = smoothed.sums(root.theta, other.matrix)[0]
        to_user, lone = self.design.to_user, lone_units(self.design.by_row)
        if lone is not None:  # their standard errors mean nothing
            to_user = to_user[~in_coefficients(lone.directions, to_user).any(axis=0)]
        step = to_user @ inverse_or_nan(root.sandwich.slope) @ score
        return float((np.abs(step) / standard_errors(to_user, root.sandwich.cov)).max(initial=0))

    # Stages 4 and 5: the last steps.

    def _settled(self, attempt: _Attempt) -> Solution[RankSmoothing]:
        start, method, root = attempt.start, attempt.method, self._refined(attempt.root)
        trouble, ran_away = root.sandwich.trouble, _ran_away(root, start)
        if trouble and (ran_away or self._is_erratic(start)):
            self.stages.append("smoothing held at its start")
            held = Start(start.guess, replace(root.smoothing, matrix=start.guess.cov, adapts=False))
            precision = self.settings.precision
            root = self._refined(find_root(self.design, self.estimator, held, precision))
            # With entries the start is a Weibull fit's covariance, which is a sound one to hold.
            is_doubtful = ran_away and self.settings.guess is None
            method = FIXED_MATRIX
            trouble = root.sandwich.trouble or (_RAN_AWAY if is_doubtful else None)
        sandwich = root.sandwich._replace(trouble=None)  # `convergence` reports it, once
        return Solution(
            theta=root.theta,
            convergence=Convergence(method=method, n_iter=sandwich.n_iter, trouble=trouble),
            is_smoothed=True,
            smoothing=root.smoothing,
            score_cov=sandwich.score_cov,
            sandwich=sandwich,
            v_theta=root.v_theta,
            slope_theta=root.theta,
            small_sample=self.settings.small_sample,
        )

    def _refined(self, root: SmoothedRoot) -> SmoothedRoot:
        last = refined(self.design, self.estimator, root, self.settings.precision)
        if last is not root:
            self.stages.append("pairwise steps")
        return last

    def _is_erratic(self, start: Start) -> bool:
        """Whether the covariance may never settle, though the estimate is sound."""
        if self.settings.small_sample is False or not start.smoothing.adapts:
            return False
        is_noisy = self._is_noisy(start) or self.sample.has_entries
        return is_noisy or lone_units(self.design.by_row) is not None

    def _is_noisy(self, start: Start) -> bool:
        return start.smoothing.is_narrow and not self.estimator.is_monotone


def _ran_away(root: SmoothedRoot, start: Start) -> bool:
    matrix = root.smoothing.matrix
    if matrix is None or not root.smoothing.adapts:
        return False
    return bool(matrix.trace() > _RUNAWAY_GROWTH * start.guess.cov.trace())


def is_clearly_large(design: Design) -> bool:
    """Whether a cheap bound on the leverages shows that no interval needs correcting."""
    if not design.units.are_plain_rows:
        return is_spread_thinly(design, 1 / PLENTY_OF_UNITS)
    return is_spread_thinly(design, _SHARE_OF_ONE_ROW) or design.effective_events >= PLENTY_OF_UNITS
