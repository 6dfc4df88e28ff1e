"""Any table (pandas, Polars, Arrow, a dict) as plain columns that formulas can use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, unknown
from .._types import Mask
from .values import (
    RowNames,
    as_array,
    as_column,
    as_numbers,
    is_all_text,
    missing_in,
    reads_as_number,
    text_error,
)

# A column that is already categorical may have this many numerals as levels, such as stages.
_MAX_NUMERAL_LEVELS = 20


class Table:
    """Columns come out as NumPy arrays, or as pandas Categoricals where levels have an order."""

    def __init__(self, data: Any) -> None:
        self.row_names = RowNames()
        if isinstance(data, pd.Series):
            data = data.to_dict()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, Mapping):
            data = {name: [v] if np.isscalar(v) or v is None else v for name, v in data.items()}
            self.names = list(data)
        elif isinstance(data, pd.DataFrame):
            self.names = list(data.columns)
            if not data.index.equals(pd.RangeIndex(len(data))):
                self.row_names = RowNames(index=data.index)
        else:
            data = _through_narwhals(data)
            self.names = list(data.columns)
        self._data, self._first = data, ("", -1)

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise unknown("column", name, self.names)
        if self.names.count(name) > 1:
            raise InputError(f"The data have more than one column named {name!r}. Rename one.")
        column = _plain(self._data[name], f"Column {name!r}")
        if self._first[1] < 0:
            self._first = name, len(column)
        elif len(column) != self._first[1]:
            raise InputError(
                f"Lengths differ: column {name!r} has {len(column):,} values and "
                f"{self._first[0]!r} has {self._first[1]:,}."
            )
        return column


def _through_narwhals(data: Any) -> Any:
    import narwhals

    try:
        frame = narwhals.from_native(data)
    except TypeError as error:
        raise InputError(
            f"The data must be a data frame or a dict of columns, not {type(data).__name__}. For "
            "a matrix, use fit_arrays."
        ) from error
    return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame


def _plain(column: Any, title: str) -> Any:
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    if type(column).__module__.startswith("narwhals"):
        if type(dtype).__name__ == "Enum":
            return pd.Categorical(column.to_list(), categories=list(column.dtype.categories))
        is_numeric = column.dtype.is_numeric() or column.dtype.is_temporal()
        column = column.to_numpy() if is_numeric else np.array(column.to_list(), dtype=object)
    return as_column(column, title)


def gaps_in(column: Any) -> Mask:
    return column.isna() if isinstance(column, pd.Categorical) else missing_in(column)


def for_formula(column: Any, name: str, rows: RowNames, *, is_factor: bool) -> Any:
    """A column with no missing values, as numbers, booleans or a factor without unused levels.

    `is_factor` says that the formula itself treats the column as labels.
    """
    title = f"Column {name!r}"
    if not isinstance(column, pd.Categorical):
        if column.dtype.kind == "O":
            column = pd.Series(column).infer_objects().to_numpy()
        if column.dtype.kind == "b":
            return column
        if column.dtype.kind not in "OUS" or not any(isinstance(v, str | bytes) for v in column):
            numbers = as_numbers(column, title, rows)
            # Whole numbers make tidy level names, and floats do not overflow in a power.
            is_whole = is_factor and (numbers == np.round(numbers)).all()
            return numbers.astype(np.int64) if is_whole and np.isfinite(numbers).all() else numbers
        factor, allowed = pd.Categorical(column if is_all_text(column) else column.astype(str)), 0
    else:
        factor, allowed = column.remove_unused_categories(), _MAX_NUMERAL_LEVELS
    levels = factor.categories
    n_numerals = sum(reads_as_number(level) for level in levels)
    if not is_factor and n_numerals > allowed and 2 * n_numerals > len(levels):
        quoted = name if name.isidentifier() else f"`{name}`"
        alternative = f", or write C({quoted}) if it is a factor"
        raise text_error(as_array(factor, title).astype(str), title, rows, alternative)
    return factor
