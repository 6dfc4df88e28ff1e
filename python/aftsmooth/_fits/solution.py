"""What a fit finds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .._scores.routing import Plan
from .._solvers.sandwich import Linearisation
from .._types import Floats


@dataclass(frozen=True)
class Smoothing:
    """How a score is smoothed and summed."""

    matrix: Floats | None
    adapts: bool = True  # whether the matrix follows the covariance
    bandwidth: float = 0.0  # Heller's
    evaluation: str = "pairs"  # the option
    route: str = "pairs"  # that the fit ended on
    plan: Plan | None = None  # the latest cells, which nearby points can use again
    is_narrow: bool = False  # whether the score and its slope get only shares of the matrix
    sharpening: float = 1.0  # a further factor on the score's share, if so


class Outcome(NamedTuple):
    method: str
    n_iter: int
    trouble: str | None


@dataclass(frozen=True)
class Solution:
    theta: Floats
    outcome: Outcome
    is_smoothed: bool  # if not, `smoothing` is that of the fit that led to theta
    smoothing: Smoothing
    score_cov: Floats  # near theta, to standardise the score
    sandwich: Linearisation | None  # the default one, if the fit came upon it
    v_theta: Floats  # where the default V is taken
    slope_theta: Floats  # and the slope
    small_sample: bool | str = False  # the option, which decides on correcting the intervals
