"""The iteration of a covariance with the slope that is smoothed by it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Floats


class Linearisation(NamedTuple):
    slope: Floats
    score_cov: Floats
    cov: Floats
    n_iter: int = 0
    trouble: str | None = None


def inverse_or_nan(slope: Floats) -> Floats:
    try:
        return np.linalg.inv(slope)
    except np.linalg.LinAlgError:
        return np.full_like(slope, np.nan)


def sandwich(slope: Floats, score_cov: Floats) -> Floats:
    """A^-1 V A^-T; all NaN if the slope is singular."""
    inverse = inverse_or_nan(slope)
    cov = inverse @ score_cov @ inverse.T
    return (cov + cov.T) / 2


def inverse_root(cov: Floats) -> Floats:
    """The matrix that standardises a vector with this covariance."""
    return np.linalg.inv(np.linalg.cholesky(cov))


def _reversed_inverse_root(cov: Floats) -> Floats:
    # The smoothed scores factor a covariance in reverse order, so that is the order to try.
    return inverse_root(cov[::-1, ::-1])[::-1, ::-1]


class CovarianceTracker:
    """Moves a covariance towards each new proposal, with damping if the proposals swing."""

    def __init__(self, cov: Floats) -> None:
        self.cov, self.standardiser = cov, _reversed_inverse_root(cov)
        self.change = np.inf
        self._floor = 1e-10 * cov.diagonal()
        self._identity = np.eye(len(cov))
        self.damping, self._last_move = 1.0, np.zeros_like(cov)

    @property
    def has_collapsed(self) -> bool:
        return bool((self.cov.diagonal() < self._floor).any())

    def propose(self, cov: Floats) -> None:
        move = self.standardiser @ cov @ self.standardiser.T - self._identity
        change = float(np.abs(move).max())
        if not math.isfinite(change):  # a flat score: look further afield
            self.change = np.inf
            self._move_to(4 * self.cov)
            return
        if change > 0.5 * self.change and np.vdot(move, self._last_move) < 0:
            self.damping /= 2
        elif self.damping < 1:
            self.damping = min(1.0, 1.25 * self.damping)
        self.change, self._last_move = change, move
        share = self.damping * min(1.0, 8 / max(change, 1e-300))
        if not self._move_to(self.cov + share * (cov - self.cov)):
            self._move_to(self.cov + share / 2 * (cov - self.cov))

    def _move_to(self, cov: Floats) -> bool:
        try:
            self.standardiser = _reversed_inverse_root(cov)
        except np.linalg.LinAlgError:
            return False
        self.cov = cov
        return True


_JUMP = 0.02  # in a variance, so 1% of a standard error
COLLAPSED = "the covariance shrank to zero, as it does when residuals are tied"


def iterate_covariance(
    slope_under: Callable[[Floats], Floats],
    score_cov: Floats,
    start: Floats,
    max_iter: int = 100,
    tol: float = 1e-3,
) -> Linearisation:
    """Solve cov = A(cov)^-1 V A(cov)^-T. One step is all that `max_iter=1` asks for."""
    tracker = CovarianceTracker(start)
    trouble: str | None = f"the covariance had not settled after {max_iter} steps"
    for n_iter in range(1, max_iter + 1):
        slope = slope_under(tracker.cov)
        cov = sandwich(slope, score_cov)
        tracker.propose(cov)
        if tracker.has_collapsed:
            trouble = COLLAPSED
            break
        # A step score's slope has jumps, between which the iteration can swing for ever.
        is_swinging = n_iter > 10 and tracker.damping < 1 and tracker.change < _JUMP
        if is_swinging or tracker.change < tol or (max_iter == 1 and np.isfinite(tracker.change)):
            trouble = None
            break
    return Linearisation(slope, score_cov, cov, n_iter, trouble)
