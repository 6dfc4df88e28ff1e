"""Whether a sample is small enough to need narrow smoothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from .._estimators.base import Estimator
from .._linalg import inverse_or_nan, standard_errors
from .._scores.smoothed import narrow_shares
from .._study.sample import Sample
from .._study.study import Study
from .._study.support import in_coefficients, lone_units
from .roots import SmoothedRoot, walk_on
from .solution import Smoothing

_TOLERATED_SHIFT = 0.15  # standard errors, which costs a 95% interval 0.3% of its coverage
_PLAIN_SHIFT = 0.3  # seen from the narrow root, so that the papers' need not be found at all
# Short spells make a score that changes within a small blur, which the estimators' bounds miss.
_LEAST_BLUR_WITH_ENTRIES = 5e-4
_WIDE_BLUR = 0.02  # in error variances; beyond it narrowing is likely, and is tried first
# At a closing date: the narrowest share of the matrix, and the least share * p * events, which
# keeps a few events within a bandwidth of the date.
_SHARPEST_SHARE, _LEAST_REACH = 1 / 64, 9


class _HasRoot(Protocol):
    @property
    def root(self) -> SmoothedRoot: ...
    @property
    def has_stalled(self) -> bool: ...


Attempt = TypeVar("Attempt", bound=_HasRoot)


def _blurs_a_closing_date(sample: Sample, estimator: Estimator) -> bool:
    """With discrete columns the risk set then falls in one step, and the bias lasts at any n."""
    return estimator.divides_by_risk and sample.has_closing_date


def sharpened(smoothing: Smoothing, sample: Sample, estimator: Estimator) -> Smoothing:
    """Narrow smoothing made narrower still, where there is a closing date."""
    if not (smoothing.is_narrow and _blurs_a_closing_date(sample, estimator)):
        return smoothing
    p = len(sample.x)
    share = max(_SHARPEST_SHARE, _LEAST_REACH / (p * sample.n_events))
    return replace(smoothing, sharpening=min(share / narrow_shares(p)[0], 1.0))


def _is_sound(attempt: _HasRoot) -> bool:
    return attempt.root.is_usable or attempt.has_stalled


def choose_width(
    study: Study, estimator: Estimator, mode: bool | str, attempt: Callable[[bool], Attempt]
) -> Attempt:
    """`attempt(is_narrow)` under the width that `small_sample` asks for."""
    if isinstance(mode, bool):
        return attempt(mode)
    sample, narrow = study.sample, None
    is_blurred = 2 * len(sample.x) / sample.n_events > _WIDE_BLUR
    if is_blurred and (sample.is_heavily_censored or not estimator.is_monotone):
        narrow = attempt(True)
        if _is_sound(narrow) and shift(study, estimator, narrow.root) > _PLAIN_SHIFT:
            return narrow
    papers = attempt(False)
    if papers.root.is_usable and not _shifts_too_far(study, estimator, papers.root):
        return papers
    narrow = narrow or attempt(True)
    is_better = _is_sound(narrow) or papers.root.is_usable or sample.has_entries
    return narrow if is_better else papers


def _shifts_too_far(study: Study, estimator: Estimator, papers: SmoothedRoot) -> bool:
    sample, cov, to_user = study.sample, papers.linear.cov, study.to_user
    blur = 2 * max(len(cov) / sample.n_events, cov.trace())
    z = np.abs(to_user @ papers.theta) / standard_errors(to_user, cov)
    bound = estimator.shift_bound(blur, float(z.max()), 1 - sample.event_weight / sample.n_obs)
    has_bound = not sample.has_entries or blur < _LEAST_BLUR_WITH_ENTRIES
    if has_bound and bound < _TOLERATED_SHIFT and not _blurs_a_closing_date(sample, estimator):
        return False
    return shift(study, estimator, papers) > _TOLERATED_SHIFT


def shift(study: Study, estimator: Estimator, root: SmoothedRoot) -> float:
    """How far the other width would move some coefficient, in standard errors, by a Newton step."""
    other = replace(root.smoothing, is_narrow=not root.smoothing.is_narrow, plan=None)
    other = sharpened(other, study.sample, estimator)
    score = walk_on(study.sample, estimator, other).sums(root.theta, other.matrix)[0]
    to_user, lone = study.to_user, lone_units(study.design)
    if lone is not None:  # their standard errors mean nothing
        to_user = to_user[~in_coefficients(lone.directions, to_user).any(axis=0)]
    step = to_user @ inverse_or_nan(root.linear.slope) @ score
    return float((np.abs(step) / standard_errors(to_user, root.linear.cov)).max(initial=0))
