"""A fitted formula's encoding, applied to new data."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from .._errors import InputError, listed
from .._storage import picklable
from .._types import Floats
from .arrays import require_complete
from .expressions import FUNCTIONS, materialise
from .table import Table, gaps_in
from .values import as_numbers


@dataclass(frozen=True)
class FormulaEncoder:
    spec: Any
    text: str
    names: tuple[str, ...]
    variables: Mapping[str, list[Any] | None]  # each column's levels, if it has any
    context: Mapping[str, Any]

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        own = {
            name: picklable(value) if callable(value) else value
            for name, value in self.context.items()
            if name not in modules and value is not FUNCTIONS.get(name)
        }
        return {**vars(self), "context": (own, modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own, modules = state["context"]
        imported = {name: importlib.import_module(module) for name, module in modules.items()}
        vars(self).update(state, context=FUNCTIONS | own | imported)

    def column(self, new: Any, name: str) -> Any:
        table = Table(new)
        return table[name] if name in table.names else None

    def matrix(self, new: Any) -> Floats:
        table = Table(new)
        frame = pd.DataFrame({name: self._as_fitted(table, name) for name in self.variables})
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                built = materialise(
                    lambda: self.spec.get_model_matrix(frame, context=self.context), self.text
                )
            except DataMismatchWarning as mismatch:
                raise InputError(f"The new data have an unseen level. {mismatch}") from None
        return require_complete(np.asarray(built, float)[:, 1:], self.names)

    def _as_fitted(self, table: Table, name: str) -> Any:
        column, levels, rows = table[name], self.variables[name], table.row_names
        if gaps_in(column).any():
            raise InputError(
                f"Column {name!r} of the new data is missing in {rows(gaps_in(column))}."
            )
        if levels is None:
            if not isinstance(column, pd.Categorical) and column.dtype.kind == "b":
                return column
            return as_numbers(np.asarray(column), f"Column {name!r}", rows)
        values = np.asarray(column, dtype=object)
        codes = pd.Index(levels, dtype=object).get_indexer(values)
        if (codes < 0).any():
            raise InputError(
                f"Column {name!r} has the unseen level {listed(pd.unique(values[codes < 0]))} in "
                f"{rows(codes < 0)}. The fit knows {listed(levels, 20)}."
            )
        return pd.Categorical.from_codes(codes, levels)
