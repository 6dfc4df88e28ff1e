"""Covariates given as a formula and a table."""

from __future__ import annotations

import builtins
import importlib
import keyword
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS

from .._data.transforms import Transform
from .._errors import InputError, calling_frame, listed, unknown
from .._machine import require_memory
from .._storage import picklable
from .._types import Floats
from . import syntax
from .arrays import Checked, require_complete
from .rows import Rows
from .table import Table, for_formula, gaps_in
from .values import as_numbers

_FUNCTIONS = {**TRANSFORMS, "sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}


def _context(text: str, table: Table) -> dict[str, Any]:
    """The caller's own names that the text uses. Any other unknown name is a mistake."""
    frame = calling_frame()[0]
    context = {}
    for word in syntax.words(text, table.names):
        name = word.name
        if word.is_column or keyword.iskeyword(name):
            continue
        is_bare = not text[word.span[1] :].lstrip().startswith(("(", "."))
        for scope in (_FUNCTIONS, frame.f_locals, frame.f_globals, vars(builtins)):
            # A bare `time` or `id` is a missing column, not the module or function of that name.
            found = scope.get(name)
            is_code = isinstance(found, ModuleType) or callable(found)
            if name in scope and not (is_bare and is_code and not isinstance(found, type)):
                context[name] = found
                break
        else:
            raise unknown(
                "column" if is_bare else "function", name, table.names if is_bare else _FUNCTIONS
            )
    return context


def _used(text: str, table: Table) -> list[str]:
    return list(dict.fromkeys(w.name for w in syntax.words(text, table.names) if w.is_column))


def _evaluate(text: str, table: Table) -> Any:
    """A response expression, missing wherever one of its columns is."""
    tree, aliases = syntax.as_python(text, table.names)
    context = _context(text, table)
    columns = {alias: table[name] for alias, name in aliases.items()}
    if not columns:
        raise unknown("column", text, table.names)
    if text.strip("`") in aliases.values():
        return next(iter(columns.values()))
    gaps = np.logical_or.reduce([gaps_in(column) for column in columns.values()])
    present = {alias: pd.Series(column[~gaps]).infer_objects() for alias, column in columns.items()}
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(eval(compile(tree, "<formula>", "eval"), context | present))
    except (TypeError, ValueError, AttributeError, NameError) as error:
        raise InputError(f"Cannot evaluate {text!r}: {error}") from error
    if values.dtype.kind == "f":  # so that log(-1) is an error, and is not dropped as missing
        values = np.where(np.isnan(values), np.inf, values)
    if not gaps.any():
        return values
    padded = np.full(len(gaps), None, dtype=object)
    padded[~gaps] = list(values)
    return padded


def _materialise(build: Callable[[], Any], formula: str) -> Any:
    try:
        with np.errstate(all="ignore"):
            return build()
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"Cannot build the formula {formula!r}: {error}") from error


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
            if name not in modules and value is not _FUNCTIONS.get(name)
        }
        return {**vars(self), "context": (own, modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own, modules = state["context"]
        imported = {name: importlib.import_module(module) for name, module in modules.items()}
        vars(self).update(state, context=_FUNCTIONS | own | imported)

    def column(self, new: Any, name: str) -> Any:
        table = Table(new)
        return table[name] if name in table.names else None

    def matrix(self, new: Any) -> Floats:
        table = Table(new)
        frame = pd.DataFrame({name: self._as_fitted(table, name) for name in self.variables})
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                built = _materialise(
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


class FormulaData:
    """A formula's right side on a table, with the response and the per-row options."""

    def __init__(
        self, response: syntax.Response, right: str, data: Any, options: Mapping[str, Any]
    ) -> None:
        table = self._table = Table(data)
        given = {"time": _evaluate(response.time, table)}
        titles = {"time": repr(response.time)}
        taken = _used(f"{response.time} + {response.event or 1}", table)
        if response.event is not None:
            given["event"], titles["event"] = _evaluate(response.event, table), repr(response.event)
        for role, value in options.items():
            given[role] = table[value] if isinstance(value, str) else value
            if isinstance(value, str):
                titles[role] = repr(value)
                taken.append(value)
            elif isinstance(value, pd.Series) and isinstance(data, pd.DataFrame):
                _require_same_order(value, data, role)
        others = [name for name in table.names if isinstance(name, str) and name not in taken]
        self._right = syntax.expand_dot(right, others)
        self._context = _context(self._right, table)
        self.rows = Rows.gather(len(given["time"]), given, titles)
        self.rows.names = table.row_names
        event = (response.event or "").replace("{", "{{").replace("}", "}}")
        self.rows.event_expression = f"Surv({response.time}, {event} == {{}})"
        self._factors: dict[str, pd.Categorical] = {}

    def check(self, missing: str, transform: Transform, *, needs_intercept: bool) -> Checked:
        table, rows = self._table, self.rows
        raw = {name: table[name] for name in _used(self._right, table)}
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
        parsed = _materialise(lambda: Formula(self._right), self._right)
        if not isinstance(parsed, SimpleFormula):
            raise InputError(f"The formula {self._right!r} must have one part.")
        if needs_intercept and "1" not in map(str, parsed):
            raise InputError("Quantile regression always has an intercept. Remove the 0 or -1.")
        frame = pd.DataFrame(columns, index=pd.RangeIndex(n))
        # Factors are coded against an intercept, which the model then absorbs.
        built = _materialise(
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
