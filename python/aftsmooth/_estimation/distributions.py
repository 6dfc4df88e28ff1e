"""Student's t, which is the normal one where the degrees of freedom are infinite."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core.errors import check_number
from .._core.types import Floats


def reach(level: float, df: Any) -> Floats:
    """The multiple of a standard error that spans a two-sided interval."""
    from statistics import NormalDist

    check_number("level", level, below=1)
    normal = np.full(np.shape(df), NormalDist().inv_cdf((1 + level) / 2))
    if np.isinf(df).all():
        return normal
    from scipy.special import stdtrit

    return np.where(np.isinf(df), normal, stdtrit(df, (1 + level) / 2))


def normal_tail(z: Any) -> Floats:
    return np.vectorize(math.erfc, otypes=[float])(np.divide(z, math.sqrt(2))) / 2


def two_sided_p(z: Any, df: Any) -> Floats:
    normal = 2 * normal_tail(np.abs(z))
    if np.isinf(df).all():
        return normal
    from scipy.special import stdtr

    return np.where(np.isinf(df), normal, 2 * stdtr(df, -np.abs(z)))


def hotelling_p(statistic: float, q: int, df: float) -> float:
    """For a Wald statistic on q contrasts whose covariance has `df` degrees of freedom."""
    from scipy.special import chdtrc, fdtrc

    if math.isinf(df):
        return float(chdtrc(q, statistic))
    left = df - q + 1
    return float(fdtrc(q, left, statistic * left / (df * q))) if left > 0 else 1.0
