"""Wald tests of linear hypotheses."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._input.arguments import finite_array
from .._types import Floats
from .laws import hotelling_p
from .summary import formatted

_REDUNDANT = 1e-12  # the least eigenvalue of the contrasts' correlation


@dataclass(frozen=True)
class WaldTest:
    """A Wald statistic on `df` contrasts, and its p-value.

    The law is chi-squared, or in a small sample an F with `df_denominator` degrees of freedom.
    """

    statistic: float
    df: int
    p_value: float
    df_denominator: float = math.inf

    def __repr__(self) -> str:
        law, p = f"df={self.df}", formatted("p", self.p_value)
        if not math.isinf(self.df_denominator):
            law += f", df_denominator={self.df_denominator:.3g}"
        return f"WaldTest(statistic={self.statistic:.4g}, {law}, p_value={p})"


def wald_test(
    coef: Floats, cov: Floats, hypothesis: tuple[Floats, Floats], value: Any,
    df_of: Callable[[Floats], float],
) -> WaldTest:  # fmt: skip
    contrasts, constants = hypothesis
    value = finite_array(value, "value")
    if value.shape not in ((1,), (len(contrasts),)):
        raise InputError(f"value must be one number or {len(contrasts)}, not shape {value.shape}.")
    spread = contrasts @ cov @ contrasts.T
    with np.errstate(all="ignore"):
        scale = np.sqrt(spread.diagonal())
        z = (contrasts @ coef - constants - value) / scale
        correlation = spread / np.outer(scale, scale)
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < _REDUNDANT:
        raise InputError("The contrasts are redundant, or one has no variance. Remove the repeats.")
    statistic, q, df = float(z @ np.linalg.solve(correlation, z)), len(z), df_of(contrasts)
    return WaldTest(statistic, q, hotelling_p(statistic, q, df), max(df - q + 1, 0.0))
