"""Roots of step functions, by Newton steps with a fixed, smoothed slope."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg import inverse_root, length
from .._types import Floats
from .sandwich import Linearisation

_PROGRESS = 0.9  # a step that leaves more of the norm than this has only crossed a few jumps
# One event's jump moves the standardised score by about sqrt(p / events).
_JUMPS_OF_NOISE, _HARMLESS_NORM = 3, 0.25


class Polished(NamedTuple):
    theta: Floats
    norm: float  # of the standardised score, so in standard errors
    step: Floats  # the Newton step from theta
    n_iter: int


def polish(
    score: Callable[[Floats], Floats],
    theta: Floats,
    linear: Linearisation,
    enough: float,
    max_iter: int = 30,
    patience: int = 4,
) -> Polished:
    """The point of least standardised score that the steps visit.

    A step function need have no root, so the search ends at the norm `enough`, or after
    `patience` steps that gain nothing, each half as long as the last.
    """
    inverse, standardiser = np.linalg.inv(linear.slope), inverse_root(linear.score_cov)
    best = Polished(theta, math.inf, np.zeros_like(theta), 0)
    misses = 0
    for n_iter in range(1, max_iter + 1):
        value = score(theta)
        norm, step = length(standardiser @ value), -inverse @ value
        misses += not norm < _PROGRESS * best.norm
        if norm < best.norm:
            best = Polished(theta, norm, step, n_iter)
        if best.norm <= enough or misses >= patience or not math.isfinite(norm):
            break
        theta = theta + step / 2**misses
    return best._replace(n_iter=n_iter)


def noise_bound(n_coefficients: int, n_events: float) -> float:
    """A standardised score above this is no root; below it, single jumps can explain it."""
    return max(_HARMLESS_NORM, _JUMPS_OF_NOISE * math.sqrt(n_coefficients / n_events))
