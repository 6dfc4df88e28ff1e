"""Covariates given as a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._data.study import Columns
from .._data.transforms import Transform
from .._errors import InputError, listed, unknown
from .._types import Floats
from .rows import Rows
from .values import RowNames, as_array, as_numbers


class Encoder(Protocol):
    """Turns new data into the columns that a model was fitted on."""

    def matrix(self, new: Any) -> Floats: ...

    def column(self, new: Any, name: str) -> Any:
        """A named column of the new data, or None if it has none."""


class Checked(NamedTuple):
    columns: Columns
    rows: Rows
    encoder: Encoder


def _column_labels(table: Any) -> list[str] | None:
    labels = list(getattr(table, "columns", ()))
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def _is_all_finite(table: Floats) -> bool:
    """A quick test with no temporary array. An overflow of the sum gives a false alarm."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(table.sum()))


def _as_matrix(array: np.ndarray, names: Sequence[str]) -> Floats:
    if array.dtype.kind in "biuf":
        return as_numbers(array, "X")
    pairs = zip(array.T, names, strict=True)
    return np.column_stack([as_numbers(column, f"Column {name!r}") for column, name in pairs])


def require_complete(table: Floats, names: Sequence[str]) -> Floats:
    for name, column in zip(names, table.T, strict=True):
        if not np.isfinite(column).all():
            rows = RowNames()(~np.isfinite(column))
            raise InputError(f"Column {name!r} of the new data is missing or infinite in {rows}.")
    return table


@dataclass(frozen=True)
class MatrixEncoder:
    names: tuple[str, ...]
    is_named: bool

    def matrix(self, new: Any) -> Floats:
        labels, array, p = _column_labels(new), as_array(new, "new"), len(self.names)
        if labels and self.is_named:
            for name in self.names:
                if name not in labels:
                    raise unknown("column in the new data:", name, labels)
            array = array[:, [labels.index(name) for name in self.names]]
        if array.ndim < 2:
            array = array.reshape((-1, 1) if p == 1 else (1, -1))
        if array.shape[1:] != (p,):
            raise InputError(
                f"The new data have shape {array.shape}, not {p} columns: {listed(self.names)}."
            )
        return require_complete(_as_matrix(array, self.names), self.names)

    def column(self, new: Any, name: str) -> Any:
        return None


def check_arrays(
    covariates: Any, given: Mapping[str, Any], names: Sequence[str] | None, missing: str,
    transform: Transform,
) -> Checked:  # fmt: skip
    array = as_array(covariates, "X")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise InputError(f"X must be rows by one or more columns, not of shape {array.shape}.")
    labels = _column_labels(covariates)
    if names is None:
        names = labels or [f"x{k}" for k in range(array.shape[1])]
    names = tuple(str(name) for name in names)
    if len(set(names)) != len(names) or len(names) != array.shape[1]:
        raise InputError(f"X needs {array.shape[1]} distinct names, not {listed(names)}.")
    table = _as_matrix(array, names)
    rows = Rows.gather(len(table), given, {})
    gaps = {}
    if not _is_all_finite(table):
        gaps = {repr(name): np.isnan(column) for name, column in zip(names, table.T, strict=True)}
    keep = rows.drop_unusable(gaps, missing)
    table = table if keep is None else table[keep]
    columns = rows.columns(table, names, transform, is_finite=not gaps)
    return Checked(columns, rows, MatrixEncoder(names, labels == list(names)))
