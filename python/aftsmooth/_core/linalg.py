"""Small dense matrices."""

from __future__ import annotations

import math

import numpy as np

from .. import _core
from .types import Floats

# A column that keeps less than this share of its variance, given the earlier ones, is redundant.
REDUNDANT = 1e-12


def length(vector: Floats) -> float:
    return math.hypot(*vector)


def is_positive_definite(matrix: Floats) -> bool:
    return _core.has_eigenvalues_above(matrix, 0.0)


def standard_errors(contrasts: Floats, cov: Floats) -> Floats:
    return np.sqrt(((contrasts @ cov) * contrasts).sum(axis=1))


def root_if_independent(cov: Floats) -> Floats | None:
    """The Cholesky factor of a covariance of about unit scale, unless a column is redundant."""
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return None
    return root if root.diagonal().min() ** 2 > REDUNDANT else None


def is_regular(cov: Floats) -> bool:
    return _core.has_eigenvalues_above(cov, REDUNDANT) or root_if_independent(cov) is not None


def inverse_or_nan(matrix: Floats) -> Floats:
    return _core.inverse_or_nan(np.ascontiguousarray(matrix))


def inverse_of_lower(root: Floats) -> Floats:
    """Its transpose needs no pivots, so the inverse is exactly triangular."""
    return inverse_or_nan(root.T).T.copy()


def inverse_root(cov: Floats) -> Floats:
    """The matrix that standardises a vector with this covariance."""
    return inverse_of_lower(np.linalg.cholesky(cov))


def block_diagonal(blocks: list[Floats]) -> Floats:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))
