"""Covariates given as a formula and a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula

from .._data.transforms import Transform
from .._errors import InputError, listed
from .._machine import require_memory
from . import syntax
from .arrays import Checked
from .encoding import FormulaEncoder
from .expressions import columns_in, context_of, evaluate, materialise
from .rows import Rows
from .table import Table, for_formula, gaps_in


class FormulaData:
    """A formula's right side on a table, with the response and the per-row options."""

    def __init__(
        self, response: syntax.Response, right: str, data: Any, options: Mapping[str, Any]
    ) -> None:
        table = self._table = Table(data)
        given = {"time": evaluate(response.time, table)}
        titles = {"time": repr(response.time)}
        taken = columns_in(f"{response.time} + {response.event or 1}", table)
        if response.event is not None:
            given["event"], titles["event"] = evaluate(response.event, table), repr(response.event)
        for role, value in options.items():
            given[role] = table[value] if isinstance(value, str) else value
            if isinstance(value, str):
                titles[role] = repr(value)
                taken.append(value)
            elif isinstance(value, pd.Series) and isinstance(data, pd.DataFrame):
                _require_same_order(value, data, role)
        others = [name for name in table.names if isinstance(name, str) and name not in taken]
        self._right = syntax.expand_dot(right, others)
        self._context = context_of(self._right, table)
        self.rows = Rows.gather(len(given["time"]), given, titles)
        self.rows.names = table.row_names
        event = (response.event or "").replace("{", "{{").replace("}", "}}")
        self.rows.event_expression = f"Surv({response.time}, {event} == {{}})"
        self._factors: dict[str, pd.Categorical] = {}

    def check(self, missing: str, transform: Transform, *, needs_intercept: bool) -> Checked:
        table, rows = self._table, self.rows
        raw = {name: table[name] for name in columns_in(self._right, table)}
        keep = rows.drop_unusable({repr(name): gaps_in(c) for name, c in raw.items()}, missing)
        n, labelled = len(rows.arrays["time"]), syntax.labelled_columns(self._right, table.names)
        columns = {
            name: for_formula(
                column if keep is None else column[keep],
                name,
                rows.names,
                is_factor=name in labelled,
            )
            for name, column in raw.items()
        }
        self._factors = {
            name: pd.Categorical(column)
            for name, column in columns.items()
            if isinstance(column, pd.Categorical) or name in labelled
        }
        self._check_factors(n)
        parsed = materialise(lambda: Formula(self._right), self._right)
        if not isinstance(parsed, SimpleFormula):
            raise InputError(f"The formula {self._right!r} must have one part.")
        if needs_intercept and "1" not in map(str, parsed):
            raise InputError("Quantile regression always has an intercept. Remove the 0 or -1.")
        frame = pd.DataFrame(columns, index=pd.RangeIndex(n))
        # Factors are coded against an intercept, which the model then absorbs.
        built = materialise(
            lambda: Formula(f"{self._right} + 1").get_model_matrix(
                frame, context=self._context, na_action="ignore", output="numpy"
            ),
            self._right,
        )
        names = tuple(built.model_spec.column_names[1:])
        if not names and not needs_intercept:
            raise InputError("The formula has no covariates.")
        levels = {
            name: list(column.categories) if isinstance(column, pd.Categorical) else None
            for name, column in columns.items()
        }
        encoder = FormulaEncoder(built.model_spec, self._right, names, levels, self._context)
        matrix = np.asarray(built, float)[:, 1:]
        return Checked(rows.columns(matrix, names, transform), rows, encoder)

    def _check_factors(self, n: int) -> None:
        for name, factor in self._factors.items():
            n_levels = len(factor.categories)
            if n_levels == 1:
                raise InputError(
                    f"Column {name!r} is constant, with the one level {factor.categories[0]!r}, "
                    "so it has no coefficient. Remove it."
                )
            if n_levels > max(n // 2, 20):
                raise InputError(
                    f"Column {name!r} has {n_levels:,} levels in {n:,} rows, too many for a "
                    "factor. If it names subjects, pass it as cluster=."
                )
            require_memory(3 * n * n_levels, f"The factor {name!r}", "Merge its levels.")

    def explain_no_events(self, event: np.ndarray) -> None:
        """Name a factor level without events, if there is one."""
        for name, factor in self._factors.items():
            is_empty = np.bincount(factor.codes, event) == 0
            if is_empty.any():
                raise InputError(
                    f"Level {listed(factor.categories[is_empty])} of {name!r} has no events, in "
                    f"{self.rows.names(is_empty[factor.codes])}, so its coefficient is "
                    "infinite. Merge it with another level, or remove its rows."
                )


def _require_same_order(series: pd.Series, data: pd.DataFrame, role: str) -> None:
    """Values go by position, which would silently mismatch a Series in another order."""
    index = series.index
    is_positional = index.equals(data.index) or index.equals(pd.RangeIndex(len(data)))
    if len(index) == len(data) and not is_positional and index.isin(data.index).all():
        raise InputError(
            f"{role} is a Series whose index is in another order than the data's. Reindex it, or "
            "pass an array."
        )
