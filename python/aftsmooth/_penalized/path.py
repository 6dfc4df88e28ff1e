"""The fits along a path of penalties."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._types import Floats
from .descent import Descent, Point
from .problem import Problem

N_PENALTIES = 50
_LEAST_IF_WIDE, _LEAST_IF_LONG = 0.1, 0.01  # of the largest penalty
_RIDGE_START, _RIDGE_SPAN = 30, 1e-3  # times the lasso's, since no ridge penalty makes a zero
_SATURATED = 0.02  # of the loss without penalised columns: the times are all but interpolated
_NO_PULL = 1e-7  # the columns are rounded more coarsely than this


class Path(NamedTuple):
    penalties: Floats  # falling
    coefs: Floats  # (penalties, p), in the user's units
    losses: Floats
    n_evaluations: int = 0
    trouble: str | None = None


def _default_penalties(problem: Problem, descent: Descent) -> Floats:
    if descent.largest_pull < _NO_PULL:
        raise InputError("No penalised column varies with the times, so there is no path.")
    p, n = problem.x.shape
    first, least = descent.null.penalty, _LEAST_IF_WIDE if p >= n else _LEAST_IF_LONG
    if problem.l1_ratio == 0:
        first, least = _RIDGE_START * descent.largest_pull, _RIDGE_SPAN * least
    return first * np.geomspace(1.0, least, N_PENALTIES)


def follow_path(
    problem: Problem, penalties: Floats | None, advance: Callable[[int], Any] = lambda _: None
) -> Path:
    """The default path ends early, where the fit saturates."""
    descent, points = Descent(problem), list[Point]()
    for penalty in _default_penalties(problem, descent) if penalties is None else penalties:
        points.append(descent.to(float(penalty)))
        advance(1)
        if penalties is None and points[-1].loss < _SATURATED * descent.null.loss:
            break
    penalties, thetas, losses, are_converged, counts = map(np.array, zip(*points, strict=True))
    trouble = None
    if not are_converged.all():
        trouble = (
            f"the minimum was not reached at {np.count_nonzero(~are_converged)} of the penalties, "
            f"from {penalties[~are_converged][0]:.4g} down"
        )
    scales = problem.scales
    return Path(
        penalties, scales.to_user(thetas), scales.y_spread * losses, int(counts[-1]), trouble
    )
