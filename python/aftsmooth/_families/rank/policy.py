"""Which fits are tried, in what order, and which is kept. It reads in the order that it runs.

1. Start-stop rows get a Weibull fit, as a start and as a check on the root. Otherwise a score
   that is not monotone starts from Gehan's fit.
2. Where narrow smoothing is likely to be needed, it is tried first. For a score that is not
   monotone it is held at the start's covariance: its own is too noisy to follow.
3. Otherwise the published, full smoothing is; and then narrow smoothing, if that would matter.
   A fit that may yet be dropped is only taken roughly.
4. The chosen fit is finished, by pairwise steps where binned sums are too rough.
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
from ..._core.linalg import inverse_or_nan, standard_errors
from ..._design.design import Design
from ..._design.support import in_coefficients, is_spread_thinly
from ..._estimation.newton import Guess, Precision
from ..._estimation.regression import PLENTY_OF_UNITS
from ..._estimation.solution import Convergence, Solution
from .classical import one_step_solution, unsmoothed_solution
from .estimators.base import Estimator
from .estimators.gehan import GEHAN
from .roots import (
    FIXED_MATRIX,
    NEAR,
    ROUGH,
    SmoothedRoot,
    Start,
    continued,
    continued_by_pairs,
    find_root,
    first_guess,
    gehan_start,
    held_root,
    needs_pairs,
    regular,
    smoothed_as_asked,
)
from .scores import routing
from .scores.smoothed import RankSmoothing, narrow_shares, smoothed_score_on
from .settings import Heller, RankSettings
from .weibull import doubt_about_root, weibull_fit

# Under full smoothing the variance of a pair's blur is about 2p / events of the errors'. Beyond
# the first of these narrowing is common, and beyond the second it is the rule.
_WIDE_BLUR, _LIKELY_BLUR = 0.02, 0.05
# In standard errors. Full smoothing may move an estimate by the first, which costs a 95% interval
# 0.3% of its coverage. Seen from the narrow root, a shift outside the other two leaves no doubt.
_TOLERATED_SHIFT, _SLIGHT_SHIFT, _PLAIN_SHIFT = 0.15, 0.06, 0.3
_CLOSE_CALL = 0.15  # of the tolerated shift; a rough fit cannot tell on which side such a shift is
_PILOT = Precision(max_iter=100, tol=0.3, cov_tol=0.2)
_STEPS_WITH_LONE_UNITS = 14  # a variance that one unit decides can shrink or swing without end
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
    root: SmoothedRoot  # perhaps from cells that are too rough to end on
    is_rough: bool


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
    """Stages 1 to 5, each of which enters itself in `stages`."""

    def __init__(self, design: Design, settings: RankSettings, stages: list[str]) -> None:
        self.design, self.settings, self.stages = design, settings, stages
        self.sample, self.estimator = design.sample, settings.estimator
        self.blur = 2 * len(self.sample.x) / self.sample.n_events
        # The user's own smoothing is never narrowed.
        self.narrows = settings.small_sample if isinstance(settings.smooth, bool) else False
        self.guess = first_guess(design, settings)
        self.start, self.method = smoothed_as_asked(design, settings, self._pilot())

    def solution(self) -> Solution[RankSmoothing]:
        design, settings, chosen = self.design, self.settings, self._choose_width()
        if settings.smooth is False:
            self.stages.append("unsmoothed root")
            return unsmoothed_solution(design, settings, self._careful(chosen.start), chosen.root)
        if settings.is_one_step:
            self.stages.append("one step")
            return one_step_solution(design, settings, self._careful(chosen.start), self.method)
        return self._settled(chosen)

    def _pilot(self) -> Start:
        smooth, guess = self.settings.smooth, self.guess
        needs_bandwidth = isinstance(smooth, Heller) and smooth.bandwidth is None
        is_costly = routing.has_fine_cells(self.sample, guess.smoothing.evaluation)
        if self.settings.guess is not None:
            return guess
        if needs_bandwidth:
            return gehan_start(self.design, guess, NEAR, is_narrow=False)
        if self.estimator.is_monotone and not is_costly:
            return guess
        is_narrow = self.blur > _WIDE_BLUR and self.narrows is not False
        precision = NEAR if self.narrows is False else self._limited(_PILOT, GEHAN)
        return gehan_start(self.design, guess, precision, is_narrow=is_narrow, is_coarse=is_costly)

    def _careful(self, start: Start) -> Start:
        """For an estimate that depends on its start, which the pilot gives only roughly."""
        settings, smoothing = self.settings, start.smoothing
        if settings.guess is not None or not isinstance(settings.smooth, bool):
            return start
        careful = self.guess
        if not self.estimator.is_monotone:
            precision = self._limited(NEAR, GEHAN)
            careful = gehan_start(self.design, careful, precision, is_narrow=smoothing.is_narrow)
        guess = smoothed_as_asked(self.design, settings, careful)[0].guess
        return Start(guess, replace(smoothing, matrix=guess.cov))

    def _limited(self, precision: Precision, estimator: Estimator) -> Precision:
        """For a smoothing that may never settle, where there is another fit to turn to."""
        if self.narrows is False:
            return precision
        if self.blur > _LIKELY_BLUR and not estimator.is_monotone:
            precision = regular(precision)
        if self.design.lone_units is None:
            return precision
        return precision._replace(max_iter=min(precision.max_iter, _STEPS_WITH_LONE_UNITS))

    # Stages 2 and 3: full or narrow smoothing.

    @property
    def _tries_narrow_first(self) -> bool:
        """Only the time depends on this. Censoring is what makes the blur matter to a score."""
        estimator = self.estimator
        power = 2 if estimator.is_monotone else 1 if estimator.is_least_squares else 0
        is_likely = self.blur * self._censored**power > _LIKELY_BLUR
        return self.blur > _WIDE_BLUR and (is_likely or self.sample.is_heavily_censored)

    @property
    def _censored(self) -> float:
        return 1 - self.sample.n_events / self.sample.n_obs

    def _choose_width(self) -> _Attempt:
        if isinstance(self.narrows, bool):
            return self._attempt(is_narrow=self.narrows)
        narrow, shift, near = None, math.nan, None
        if self._tries_narrow_first:
            narrow = self._attempt(is_narrow=True)
            if narrow.root.is_usable:
                shift, near = self._shift(narrow.root)
            if shift > _PLAIN_SHIFT:
                return narrow
        is_harmless = shift < _SLIGHT_SHIFT
        may_be_dropped = self.blur > _WIDE_BLUR and not is_harmless
        full = self._attempt(is_narrow=False, near=near, may_be_dropped=may_be_dropped)
        if full.root.is_usable:
            if is_harmless or self._is_shift_bounded(full.root):
                return full
            shift, near = self._shift(full.root)
            if full.is_rough and abs(shift / _TOLERATED_SHIFT - 1) < _CLOSE_CALL:
                full = self._finished(full)
                shift = self._shift(full.root)[0] if full.root.is_usable else math.inf
            if not shift > _TOLERATED_SHIFT:
                return full
        narrow = narrow or self._attempt(is_narrow=True, near=near)
        is_small = self.sample.has_entries or self.design.lone_units is not None
        return narrow if narrow.root.is_usable or full.root.is_usable or is_small else full

    def _attempt(
        self, *, is_narrow: bool, near: Guess | None = None, may_be_dropped: bool = False
    ) -> _Attempt:
        """`near` is where the fit of the other width puts this one."""
        settings, (guess, smoothing) = self.settings, self.start
        self.stages.append("narrow smoothing" if is_narrow else "full smoothing")
        is_held = is_narrow and not self.estimator.is_monotone
        smoothing = replace(smoothing, is_narrow=is_narrow, adapts=smoothing.adapts and not is_held)
        if settings.smooth is not False:
            smoothing = self._sharpened(smoothing)
        start, precision, is_rough = Start(guess, smoothing), settings.precision, False
        if settings.smooth is False or settings.is_one_step:  # the root is only a guide
            precision = NEAR
        elif may_be_dropped or routing.ends_by_pairs(self.sample, smoothing.evaluation):
            precision = (ROUGH if may_be_dropped else NEAR)._replace(max_iter=precision.max_iter)
            is_rough = True
        if is_held:
            root = held_root(self.design, self.estimator, start, precision)
        else:
            first = start if near is None else Start(near, replace(smoothing, matrix=near.cov))
            root = find_root(
                self.design, self.estimator, first, self._limited(precision, self.estimator)
            )
        return _Attempt(start=start, root=root, is_rough=is_rough)

    def _finished(self, attempt: _Attempt) -> _Attempt:
        precision = self.settings.precision
        if attempt.root.smoothing.adapts:
            precision = self._limited(precision, self.estimator)
        root = continued(self.design, self.estimator, attempt.root, precision)
        return attempt._replace(root=root, is_rough=False)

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

    def _is_shift_bounded(self, full: SmoothedRoot) -> bool:
        sample, cov, to_user = self.sample, full.sandwich.cov, self.design.to_user
        blur = 2 * max(len(cov) / sample.n_events, cov.trace())
        if sample.has_entries and blur >= _LEAST_BLUR_WITH_ENTRIES:
            return False
        z = np.abs(to_user @ full.theta) / standard_errors(to_user, cov)
        is_bounded = self._shift_bound(blur, float(z.max())) < _TOLERATED_SHIFT
        return is_bounded and not self._blurs_end_of_follow_up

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

    def _shift(self, root: SmoothedRoot) -> tuple[float, Guess | None]:
        """One step under the other width: some coefficient's move in standard errors, and its end."""
        cov, to_user, lone = root.sandwich.cov, self.design.to_user, self.design.lone_units
        other = replace(root.smoothing, is_narrow=not root.smoothing.is_narrow, layout=None)
        smoothed = smoothed_score_on(
            self.sample, self.estimator, self._sharpened(other), is_single=True
        )
        step = inverse_or_nan(root.sandwich.slope) @ smoothed.score_at(root.theta, cov)
        if lone is not None:  # their standard errors mean nothing
            to_user = to_user[~in_coefficients(lone.directions, to_user).any(axis=0)]
        shift = float((np.abs(to_user @ step) / standard_errors(to_user, cov)).max(initial=0))
        # With entries, a root that is far from the other width's may be a false one.
        return shift, None if self.sample.has_entries and shift > 1 else Guess(
            root.theta - step, cov
        )

    # Stages 4 and 5: the last steps.

    def _settled(self, attempt: _Attempt) -> Solution[RankSmoothing]:
        start, method, root = attempt.start, self.method, self._last_steps(attempt)
        trouble, ran_away = root.sandwich.trouble, _ran_away(root, start)
        if trouble and (ran_away or self._is_erratic(start)):
            self.stages.append("smoothing held at its start")
            guess = self._careful(start).guess
            held = Start(guess, replace(root.smoothing, matrix=guess.cov, adapts=False))
            root = find_root(self.design, self.estimator, held, self.settings.precision)
            root = self._last_steps(_Attempt(start=held, root=root, is_rough=False))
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

    def _last_steps(self, attempt: _Attempt) -> SmoothedRoot:
        design, estimator, root = self.design, self.estimator, attempt.root
        if attempt.is_rough and root.is_usable and not needs_pairs(design, estimator, root):
            root = self._finished(attempt).root
        if not needs_pairs(design, estimator, root):
            return root
        self.stages.append("pairwise steps")
        return continued_by_pairs(design, estimator, root, self.settings.precision)

    def _is_erratic(self, start: Start) -> bool:
        """Whether the covariance may never settle, though the estimate is sound."""
        if self.settings.small_sample is False or not start.smoothing.adapts:
            return False
        return self.sample.has_entries or self.design.lone_units is not None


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
