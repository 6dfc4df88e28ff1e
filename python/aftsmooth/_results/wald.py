"""Wald tests of linear hypotheses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, unknown
from .._input.options import finite_array
from .._types import Floats


@dataclass(frozen=True)
class WaldTest:
    """A chi-squared statistic, with its degrees of freedom and p-value."""

    statistic: float
    df: int
    p_value: float


def _term_of(name: str) -> str:
    """`stage[T.2]:age` belongs to the term `stage:age`."""
    import re

    return re.sub(r"\[.*?\](?=:|$)", "", name)


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """The coefficient with this name, or else all those of the term with this name."""
    if name in names:
        return [names.index(name)]
    found = [k for k, other in enumerate(names) if _term_of(other) == name]
    if not found:
        raise unknown("coefficient", name, names)
    return found


def contrasts_for(hypothesis: Any, names: Sequence[str]) -> Floats:
    identity = np.eye(len(names))
    if hypothesis is None:
        return identity[
            [name.rpartition(":")[2] != "Intercept" or len(names) == 1 for name in names]
        ]
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if isinstance(hypothesis, list | tuple) and hypothesis and isinstance(hypothesis[0], str):
        return np.vstack([_named_contrasts(item, names) for item in hypothesis])
    matrix = np.atleast_2d(finite_array(hypothesis, "hypothesis"))
    if matrix.shape[1:] != (len(names),):
        raise InputError(f"A contrast needs {len(names)} columns, not shape {matrix.shape}.")
    return matrix


def _named_contrasts(text: str, names: Sequence[str]) -> Floats:
    identity = np.eye(len(names))
    if text in names or " = " not in text:
        return identity[positions_of(text, names)]
    left, right = (positions_of(side.strip(), names) for side in text.split(" = ", 1))
    if len(left) != len(right):
        raise InputError(f"The two sides of {text!r} have different numbers of coefficients.")
    return identity[left] - identity[right]


def wald_test(coef: Floats, cov: Floats, contrasts: Floats, value: Any) -> WaldTest:
    from scipy.special import chdtrc

    value = finite_array(value, "value")
    if value.shape not in ((1,), (len(contrasts),)):
        raise InputError(f"value must be one number or {len(contrasts)}, not shape {value.shape}.")
    spread = contrasts @ cov @ contrasts.T
    with np.errstate(all="ignore"):
        scale = np.sqrt(spread.diagonal())
        z, correlation = (contrasts @ coef - value) / scale, spread / np.outer(scale, scale)
    if not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise InputError("The contrasts are redundant, or one has no variance. Remove the repeats.")
    statistic = float(z @ np.linalg.solve(correlation, z))
    return WaldTest(statistic, len(z), float(chdtrc(len(z), statistic)))
