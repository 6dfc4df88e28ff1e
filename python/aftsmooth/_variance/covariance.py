"""What a variance method gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._types import Floats


@dataclass(frozen=True)
class Covariance:
    """A variance method's answer. `draws` and `estimate` are in the coordinates of `cov`."""

    method: str
    cov: Floats
    trouble: str | None = None
    estimate: Floats | None = None  # if the method improves on theta
    draws: Floats | None = None
    weights: Floats | None = None  # of the draws
    is_distribution: bool = False  # whether the draws mimic the estimate's law
    jackknife: Floats | None = None  # cov again with each batch of draws left out
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    df: Floats | None = None  # of each coefficient, if the intervals were corrected
    # (k, p): the directions, among the user's coefficients, that one unit alone decides.
    undetermined: Floats | None = None
    most_df: float | None = None  # of any contrast
