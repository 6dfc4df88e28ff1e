"""The checked options of an AFT fit."""

from __future__ import annotations

from dataclasses import dataclass

from .._errors import check_number
from .._estimators.base import Estimator
from .._solvers.newton_steps import Guess, Precision
from .._types import Floats, public


@public
@dataclass(frozen=True)
class Heller:
    """Heller's (2007) smoothing, Phi((e_j - e_i) / bandwidth), on the scale of g(time).

    The default bandwidth is s * n**-0.26, with s the standard deviation of the events' Gehan
    residuals.
    """

    bandwidth: float | None = None

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth)


@dataclass(frozen=True)
class AFTSettings:
    estimator: Estimator
    smooth: bool | Heller | Floats
    evaluation: str
    init: Floats | None
    precision: Precision
    small_sample: bool | str
    guess: Guess | None = None  # from a parametric fit, for scores that have false roots
