"""What a regression's fit finds, and its stored state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from .._core.linalg import is_positive_definite
from .._core.state import Fields, require
from .._core.types import Floats
from .covariance import SandwichParts, sandwich_from, sandwich_state


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """Induced smoothing: the score is averaged over normal perturbations with this covariance."""

    matrix: Floats | None
    adapts: bool = True  # whether the matrix follows the estimate's covariance
    is_narrow: bool = False  # whether the score and its slope get only shares of the matrix

    def state(self) -> dict[str, Any]:
        return {
            "smoothing": self.matrix,
            "smoothing_adapts": self.adapts,
            "is_narrow": self.is_narrow,
        }


class Convergence(NamedTuple):
    method: str
    n_iter: int
    trouble: str | None


_Held = TypeVar("_Held", bound=Smoothing, covariant=True)
_Given = TypeVar("_Given", bound=Smoothing)


@dataclass(frozen=True, kw_only=True)
class Solution(Generic[_Held]):
    theta: Floats
    convergence: Convergence
    is_smoothed: bool  # if not, `smoothing` is that of the fit that led to theta
    smoothing: _Held
    score_cov: Floats  # near theta, to standardise the score
    sandwich: SandwichParts | None  # the default one, if the fit came upon it
    v_theta: Floats  # where the default V is taken
    slope_theta: Floats  # and the slope
    small_sample: bool | str = False  # the option, which decides on correcting the intervals

    def state(self) -> dict[str, Any]:
        return {
            "theta": self.theta,
            "method": self.convergence.method,
            "n_iter": int(self.convergence.n_iter),
            "trouble": self.convergence.trouble,
            "is_smoothed": self.is_smoothed,
            **self.smoothing.state(),
            "small_sample": self.small_sample,
            "score_cov": self.score_cov,
            "sandwich": self.sandwich and sandwich_state(self.sandwich),
            "score_cov_at": self.v_theta,
            "slope_at": self.slope_theta,
        }


def smoothing_from(fields: Fields, p: int) -> Smoothing:
    matrix = fields.optional("smoothing", fields.finite, p, p)
    require(matrix is None or is_positive_definite(matrix), "the smoothing")
    return Smoothing(
        matrix=matrix,
        adapts=fields.boolean("smoothing_adapts"),
        is_narrow=fields.boolean("is_narrow"),
    )


def solution_from(fields: Fields, p: int, smoothing: _Given) -> Solution[_Given]:
    sandwich = fields.optional("sandwich", fields.part)
    return Solution(
        theta=fields.floats("theta", p),
        convergence=Convergence(
            method=fields.text("method"),
            n_iter=fields.count("n_iter"),
            trouble=fields.optional("trouble", fields.text),
        ),
        is_smoothed=fields.boolean("is_smoothed"),
        smoothing=smoothing,
        score_cov=fields.floats("score_cov", p, p),
        sandwich=None if sandwich is None else sandwich_from(sandwich, p),
        v_theta=fields.floats("score_cov_at", p),
        slope_theta=fields.floats("slope_at", p),
        small_sample=fields.value("small_sample", bool, str),
    )
