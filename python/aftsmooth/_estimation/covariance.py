"""A variance method's answer, and the sandwich that most of them are built on."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._core import CovarianceTracker
from .._core.linalg import inverse_or_nan
from .._core.state import Fields, packed
from .._core.types import Floats

COLLAPSED = "the covariance shrank to zero, as it does when residuals are tied"
RAN_AWAY = "the smoothing matrix grew without bound"
_JUMP = 0.02  # in a variance, so 1% of a standard error
_PATIENCE = 10  # steps, before a swing of one jump counts as settled


@dataclass(frozen=True)
class Covariance:
    """A variance method's answer. `draws` and `estimate` are in the coordinates of `cov`."""

    method: str
    cov: Floats
    trouble: str | None = None
    estimate: Floats | None = None  # if the method improves on theta
    draws: Floats | None = None
    weights: Floats | None = None  # of the draws
    is_distribution: bool = False  # whether the draws mimic the estimate's distribution
    jackknife: Floats | None = None  # cov again with each batch of draws left out
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    df: Floats | None = None  # of each coefficient, if the intervals were corrected
    # (k, p): the directions, among the user's coefficients, that one unit alone decides.
    undetermined: Floats | None = None
    most_df: float | None = None  # of any contrast


class SandwichParts(NamedTuple):
    slope: Floats
    score_cov: Floats
    cov: Floats
    n_iter: int = 0
    trouble: str | None = None


def sandwich_cov(slope: Floats, score_cov: Floats) -> Floats:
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
) -> SandwichParts:
    """Solve cov = A(cov)^-1 V A(cov)^-T. One step is all that `max_iter=1` asks for."""
    tracker = CovarianceTracker(np.ascontiguousarray(start))
    trouble: str | None = f"the covariance had not settled after {max_iter} steps"
    for n_iter in range(1, max_iter + 1):
        slope = slope_under(start if n_iter == 1 else tracker.cov)
        cov = sandwich_cov(slope, score_cov)
        tracker.propose(cov)
        if tracker.has_collapsed or tracker.has_run_away:
            trouble = COLLAPSED if tracker.has_collapsed else RAN_AWAY
            break
        # A step score's slope has jumps, between which the iteration can swing for ever.
        is_swinging = n_iter > _PATIENCE and tracker.damping < 1 and tracker.change < _JUMP
        if is_swinging or tracker.change < tol or (max_iter == 1 and np.isfinite(tracker.change)):
            trouble = None
            break
    return SandwichParts(slope=slope, score_cov=score_cov, cov=cov, n_iter=n_iter, trouble=trouble)


def variance_state(covariance: Covariance) -> dict[str, Any]:
    return {
        "method": covariance.method,
        "cov": covariance.cov,
        "trouble": covariance.trouble,
        "theta": covariance.estimate,
        "draws": covariance.draws,
        "draw_weights": covariance.weights,
        "draws_mimic_estimate": bool(covariance.is_distribution),
        "jackknife": covariance.jackknife,
        "diagnostics": packed(dict(covariance.diagnostics)),
        "df": covariance.df,
        "most_df": covariance.most_df and float(covariance.most_df),
        "undetermined": covariance.undetermined,
    }


def variance_from(fields: Fields, p: int) -> Covariance:
    draws = fields.optional("draws", fields.floats, None, p)
    return Covariance(
        method=fields.text("method"),
        cov=fields.floats("cov", p, p),
        trouble=fields.optional("trouble", fields.text),
        estimate=fields.optional("theta", fields.floats, p),
        draws=draws,
        weights=fields.optional("draw_weights", fields.floats, 0 if draws is None else len(draws)),
        is_distribution=fields.boolean("draws_mimic_estimate"),
        jackknife=fields.optional("jackknife", fields.floats, None, p, p),
        diagnostics=fields.value("diagnostics", dict),
        df=fields.optional("df", fields.floats, p),
        undetermined=fields.optional("undetermined", fields.floats, None, p),
        most_df=fields.optional("most_df", fields.number),
    )


def sandwich_state(sandwich: SandwichParts) -> dict[str, Any]:
    return {
        "slope": sandwich.slope,
        "score_cov": sandwich.score_cov,
        "cov": sandwich.cov,
        "n_iter": int(sandwich.n_iter),
        "trouble": sandwich.trouble,
    }


def sandwich_from(fields: Fields, p: int) -> SandwichParts:
    slope, score_cov, cov = (fields.floats(name, p, p) for name in ("slope", "score_cov", "cov"))
    trouble = fields.optional("trouble", fields.text)
    return SandwichParts(
        slope=slope, score_cov=score_cov, cov=cov, n_iter=fields.count("n_iter"), trouble=trouble
    )
