"""The iteration of a covariance with the slope that is smoothed by it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg import inverse_or_nan, inverse_root
from .._types import Floats

COLLAPSED = "the covariance shrank to zero, as it does when residuals are tied"
_COLLAPSED_SHARE = 1e-10  # of a starting variance; no honest start is so far off
_FLAT_GROWTH = 4  # doubles the bandwidths, where the score is flat
_MOST_GROWTH = 8  # in one step, so that one noisy slope cannot throw the iteration
_SLOW_DECAY = 0.5  # a change that turns back and keeps this share of its size is a swing
_RECOVERY = 1.25  # of the damping, slower than its halving so that swings die out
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


def _reversed_inverse_root(cov: Floats) -> Floats:
    # The smoothed scores factor a covariance in reverse order, so that is the order to try.
    return inverse_root(cov[::-1, ::-1])[::-1, ::-1]


class CovarianceTracker:
    """Moves a covariance towards each new proposal, with damping if the proposals swing."""

    def __init__(self, cov: Floats) -> None:
        self.cov, self.standardiser = cov, _reversed_inverse_root(cov)
        self.change = np.inf
        self._floor = _COLLAPSED_SHARE * cov.diagonal()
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
            self._move_to(_FLAT_GROWTH * self.cov)
            return
        if change > _SLOW_DECAY * self.change and np.vdot(move, self._last_move) < 0:
            self.damping /= 2
        elif self.damping < 1:
            self.damping = min(1.0, _RECOVERY * self.damping)
        self.change, self._last_move = change, move
        share = self.damping * min(1.0, _MOST_GROWTH / max(change, 1e-300))
        if not self._move_to(self.cov + share * (cov - self.cov)):
            self._move_to(self.cov + share / 2 * (cov - self.cov))

    def _move_to(self, cov: Floats) -> bool:
        try:
            self.standardiser = _reversed_inverse_root(cov)
        except np.linalg.LinAlgError:
            return False
        self.cov = cov
        return True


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
        is_swinging = n_iter > _PATIENCE and tracker.damping < 1 and tracker.change < _JUMP
        if is_swinging or tracker.change < tol or (max_iter == 1 and np.isfinite(tracker.change)):
            trouble = None
            break
    return Linearisation(slope, score_cov, cov, n_iter, trouble)
