"""The iteration of a covariance with the slope that is smoothed by it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import CovarianceTracker
from .._linalg import inverse_or_nan
from .._types import Floats

COLLAPSED = "the covariance shrank to zero, as it does when residuals are tied"
_JUMP = 0.02  # in a variance, so 1% of a standard error
_PATIENCE = 10  # steps, before a swing of one jump counts as settled


class Linearisation(NamedTuple):
    slope: Floats
    score_cov: Floats
    cov: Floats
    n_iter: int = 0
    trouble: str | None = None


def sandwich(slope: Floats, score_cov: Floats) -> Floats:
    """A^-1 V A^-T; all NaN if the slope is singular."""
    inverse = inverse_or_nan(slope)
    cov = inverse @ score_cov @ inverse.T
    return (cov + cov.T) / 2


def iterate_covariance(
    slope_under: Callable[[Floats], Floats],
    score_cov: Floats,
    start: Floats,
    max_iter: int = 100,
    tol: float = 1e-3,
) -> Linearisation:
    """Solve cov = A(cov)^-1 V A(cov)^-T. One step is all that `max_iter=1` asks for."""
    tracker = CovarianceTracker(np.ascontiguousarray(start))
    trouble: str | None = f"the covariance had not settled after {max_iter} steps"
    for n_iter in range(1, max_iter + 1):
        slope = slope_under(start if n_iter == 1 else tracker.cov)
        cov = sandwich(slope, score_cov)
        tracker.propose(cov)
        if tracker.has_collapsed:
            trouble = COLLAPSED
            break
        # A step score's slope has jumps, between which the iteration can swing for ever.
        is_swinging = n_iter > _PATIENCE and tracker.damping < 1 and tracker.change < _JUMP
        if is_swinging or tracker.change < tol or (max_iter == 1 and np.isfinite(tracker.change)):
            trouble = None
            break
    return Linearisation(slope, score_cov, cov, n_iter, trouble)
