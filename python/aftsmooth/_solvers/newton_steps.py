"""The way into the compiled Newton iteration, newton.pyx."""

from __future__ import annotations

from typing import NamedTuple

from .._core import Ending, Newton, Score
from .._types import Floats
from .sandwich import COLLAPSED, Linearisation

_COV_TOL_RATIO = 10  # a covariance matters less than the estimate, and settles more slowly
_TROUBLES: dict[int, str] = {
    Ending.OUT_OF_STEPS: "no convergence in {} steps",
    Ending.COLLAPSED: COLLAPSED,
    Ending.SWUNG: "a variance swings twofold or more between steps",
}


class Problem(NamedTuple):
    """score = target"""

    score: Score
    n_events: int
    wants_cov: bool = False
    target: Floats | None = None
    safe_slope: float = 0.0  # as in `Estimator.safe_slope`


class Precision(NamedTuple):
    max_iter: int
    tol: float  # in standard errors
    cov_tol: float | None = None  # on the covariance's relative change


class Guess(NamedTuple):
    theta: Floats
    cov: Floats


class Root(NamedTuple):
    theta: Floats
    linear: Linearisation  # its V is NaN if none was asked for
    smoothing: Floats | None
    v_theta: Floats  # where V was taken


def solve(
    problem: Problem, precision: Precision, guess: Guess, smoothing: Floats | None, *, adapt: bool
) -> Root:
    """With `adapt`, the smoothing matrix follows the covariance."""
    score, n_events, wants_cov, target, safe_slope = problem
    max_iter, tol, cov_tol = precision
    newton = Newton(score, *guess, smoothing, target, n_events, safe_slope, wants_cov, adapt)
    ending, n_iter, theta, v_theta, slope, score_cov, cov, smoothing = newton.solve(
        max_iter, tol, cov_tol or _COV_TOL_RATIO * tol
    )
    trouble = _TROUBLES[ending].format(max_iter) if ending else None
    return Root(theta, Linearisation(slope, score_cov, cov, n_iter, trouble), smoothing, v_theta)
