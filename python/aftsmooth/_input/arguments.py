"""Numeric arguments."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError, listed
from .._linalg import is_positive_definite
from .._types import Floats
from .values import as_array, as_numbers


def finite_array(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Floats:
    """A copy of a numeric argument."""
    array = np.array(as_numbers(as_array(value, name), name), ndmin=len(shape or (1,)))
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, and holds {listed(array[~np.isfinite(array)])}.")
    return array


def covariance_matrix(value: Any, name: str, p: int) -> Floats:
    matrix = finite_array(value, name, (p, p))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    is_symmetric = (np.abs(matrix - matrix.T) <= 1e-8 * np.outer(scale, scale)).all()
    if not (is_symmetric and is_positive_definite(matrix)):
        raise InputError(f"{name} must be a symmetric, positive definite matrix.")
    return (matrix + matrix.T) / 2
