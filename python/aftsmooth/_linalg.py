"""Small dense matrices."""

from __future__ import annotations

import math

import numpy as np

from ._types import Floats

# A column that keeps less than this share of its variance, given the earlier ones, is redundant.
REDUNDANT = 1e-12


def length(vector: Floats) -> float:
    return math.hypot(*vector)


def is_positive_definite(matrix: Floats) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def root_if_independent(cov: Floats) -> Floats | None:
    """The Cholesky factor of a covariance of about unit scale, unless a column is redundant."""
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return None
    return root if root.diagonal().min() ** 2 > REDUNDANT else None


def is_regular(cov: Floats) -> bool:
    return root_if_independent(cov) is not None


def inverse_or_nan(matrix: Floats) -> Floats:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def inverse_root(cov: Floats) -> Floats:
    """The matrix that standardises a vector with this covariance."""
    return np.linalg.inv(np.linalg.cholesky(cov))


def lower_root(cov: Floats) -> Floats:
    """The lower triangular matrix with root' root = cov."""
    return np.linalg.cholesky(cov[::-1, ::-1])[::-1, ::-1].T.copy()


def block_diagonal(blocks: list[Floats]) -> Floats:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))
