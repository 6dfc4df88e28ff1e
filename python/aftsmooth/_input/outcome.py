"""scikit-learn's `y` as times and events."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InputError
from .table import Table, is_table
from .values import as_array


def _may_be_flags(values: np.ndarray, codes: tuple[int, int]) -> bool:
    return values.dtype.kind in "biufO" and bool(np.isin(values, codes).all())


def time_and_event(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The event is the column that can only be one; where both can, the second."""
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")
    if is_table(y):
        columns = [own.values if own.gaps is None else own.padded(None) for own in Table(y)]
    else:
        array = as_array(y, "y")
        columns = list(array.T) if array.ndim == 2 else []
    if len(columns) != 2:
        raise InputError(
            "y must be a structured array with an event field and a time field, or two columns, "
            f"time and then event. It has shape {np.shape(y)}."
        )
    first, second = map(np.asarray, columns)
    is_swapped = first.dtype.kind == "b"
    if not (_may_be_flags(second, (0, 1)) or _may_be_flags(second, (1, 2))):
        is_swapped = _may_be_flags(first, (0, 1)) or _may_be_flags(first, (1, 2))
    return (second, first) if is_swapped else (first, second)
