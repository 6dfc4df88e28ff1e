"""Wald tests of linear hypotheses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._input.arguments import finite_array
from .._types import Floats


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared statistic, with its degrees of freedom and p-value."""

    statistic: float
    df: int
    p_value: float


def wald_test(coef: Floats, cov: Floats, hypothesis: tuple[Floats, Floats], value: Any) -> WaldTest:
    from scipy.special import chdtrc

    contrasts, constants = hypothesis
    value = finite_array(value, "value")
    if value.shape not in ((1,), (len(contrasts),)):
        raise InputError(f"value must be one number or {len(contrasts)}, not shape {value.shape}.")
    spread = contrasts @ cov @ contrasts.T
    with np.errstate(all="ignore"):
        scale = np.sqrt(spread.diagonal())
        z, correlation = (
            (contrasts @ coef - constants - value) / scale,
            spread / np.outer(scale, scale),
        )
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError("The contrasts are redundant, or one has no variance. Remove the repeats.")
    statistic = float(z @ np.linalg.solve(correlation, z))
    return WaldTest(statistic, len(z), float(chdtrc(len(z), statistic)))
