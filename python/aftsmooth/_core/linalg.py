"""Small dense matrices."""

from __future__ import annotations

import math

import numpy as np

from .. import _core
from .types import Floats

# A column that keeps less than this share of its variance, given the earlier ones, is redundant.
REDUNDANT = 1e-12


def length(vector: Floats) -> float:
    return math.hypot(*vector.tolist())


def is_positive_definite(matrix: Floats) -> bool:
    return _core.has_eigenvalues_above(matrix, 0.0)


def standard_errors(contrasts: Floats, cov: Floats) -> Floats:
    return np.sqrt(np.vecdot(contrasts @ cov, contrasts))


def whitener_if_independent(cov: Floats) -> Floats | None:
    """`inverse_root` of a covariance of about unit scale, unless a column is redundant."""
    found = _core.standardiser(cov)
    return found if found is not None and found.diagonal().max() ** -2 > REDUNDANT else None


def is_regular(cov: Floats) -> bool:
    return _core.has_eigenvalues_above(cov, REDUNDANT) or whitener_if_independent(cov) is not None


def inverse_or_nan(matrix: Floats) -> Floats:
    return _core.inverse_or_nan(np.ascontiguousarray(matrix))


def inverse_root(cov: Floats) -> Floats:
    """The matrix that standardises a vector with this covariance."""
    if (found := _core.standardiser(cov)) is None:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return found


def block_diagonal(blocks: list[Floats]) -> Floats:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))
