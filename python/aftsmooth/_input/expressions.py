"""Evaluating the parts of a formula, with the caller's names in scope."""

from __future__ import annotations

import builtins
import keyword
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from .._errors import InputError, calling_frame, unknown
from . import syntax
from .table import Table, gaps_in

FUNCTIONS = {**TRANSFORMS, "sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}


def context_of(text: str, table: Table) -> dict[str, Any]:
    """The caller's own names that the text uses. Any other unknown name is a mistake."""
    frame = calling_frame()[0]
    context = {}
    for word in syntax.words(text, table.names):
        name = word.name
        if word.is_column or keyword.iskeyword(name):
            continue
        is_bare = not text[word.span[1] :].lstrip().startswith(("(", "."))
        for scope in (FUNCTIONS, frame.f_locals, frame.f_globals, vars(builtins)):
            # A bare `time` or `id` is a missing column, not the module or function of that name.
            found = scope.get(name)
            is_code = isinstance(found, ModuleType) or callable(found)
            if name in scope and not (is_bare and is_code and not isinstance(found, type)):
                context[name] = found
                break
        else:
            raise unknown(
                "column" if is_bare else "function", name, table.names if is_bare else FUNCTIONS
            )
    return context


def columns_in(text: str, table: Table) -> list[str]:
    return list(dict.fromkeys(w.name for w in syntax.words(text, table.names) if w.is_column))


def evaluate(text: str, table: Table) -> Any:
    """A response expression, missing wherever one of its columns is."""
    tree, aliases = syntax.as_python(text, table.names)
    context = context_of(text, table)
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


def materialise(build: Callable[[], Any], formula: str) -> Any:
    try:
        with np.errstate(all="ignore"):
            return build()
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(f"Cannot build the formula {formula!r}: {error}") from error
