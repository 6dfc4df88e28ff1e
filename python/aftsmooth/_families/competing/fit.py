"""From a table with several causes of failure to a fit for each."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._core.errors import InputError, concerning, warned
from ..._core.types import Mask
from ..._design.formula.evaluator import Evaluator
from ..._design.formula.model_matrix import FormulaRequest, check_formula, table_for
from ..._design.formula.quoting import as_written
from ..._design.formula.response import Response, sides, survival_response
from ..._design.input.checked import CheckedInput
from ..._design.input.values import EventText
from ..._design.options import DataOptions
from ..._prediction.uncertainty import LEAST_EVENTS
from ..._results.lifetimes import LifetimeResult
from .causes import causes_in, position_of
from .result import CompetingResult

_FEW_EVENTS = 10
_POOL = 'Pool it with another cause, as in pool={"other": [...]}'


def _is_among(status: ast.expr, values: list[Any]) -> ast.expr:
    first, *others = (ast.Compare(status, [ast.Eq()], [ast.Constant(own)]) for own in values)
    found: ast.expr = first
    for other in others:
        found = ast.BinOp(found, ast.BitOr(), other)
    return ast.parse(ast.unparse(found), mode="eval").body


def _right_sides(default: str, covariates: Any, causes: list[Any]) -> list[str]:
    if covariates is not None and not isinstance(covariates, Mapping):
        raise InputError('covariates must give right-hand sides by cause, as in {1: "age + sex"}.')
    found = [default] * len(causes)
    for cause, right in (covariates or {}).items():
        if not isinstance(right, str):
            raise InputError(f"The covariates of {cause!r} must be text, such as 'age + sex'.")
        found[position_of(cause, causes)] = sides(f"y ~ {right.strip().removeprefix('~')}", "")[1]
    return found


def _about_events(checked: CheckedInput) -> list[str]:
    columns, p = checked.columns, len(checked.columns.names)
    count = int(columns.event.sum() if columns.counts is None else columns.counts @ columns.event)
    if count < LEAST_EVENTS or count <= p:
        raise InputError(
            f"There are too few events: {count}, for {p} coefficient{'s' * (p > 1)}. {_POOL}"
            + ", or give it fewer terms with covariates=" * (count >= LEAST_EVENTS)
            + "."
        )
    is_few = count < _FEW_EVENTS
    return warned(
        f"With only {count} events, its estimates are rough. {_POOL}." if is_few else None
    )


def fit_causes(
    formula: str,
    data: Any,
    options: DataOptions,
    given: Mapping[str, Any],
    fit_one: Callable[[CheckedInput, Mask], LifetimeResult],
) -> CompetingResult:
    """`fit_one` takes one cause's input, and which of its rows end in any failure."""
    left, right = sides(formula, "Surv(time, status) ~ x + z")
    roles, notes = survival_response(left).by_role, list[str]()
    others = given["covariates"].values() if isinstance(given["covariates"], Mapping) else ()
    formulas = [formula, *(text for text in others if isinstance(text, str))]
    table = table_for(data, formulas, options.by_role.values())
    if not {"time", "event"} <= roles.keys():
        raise InputError(
            "Competing risks need Surv(time, status) or Surv(start, stop, status). With limits, "
            "one cause's failure would not show when the others were censored."
        )
    evaluator, status = Evaluator(table, []), roles["event"]
    causes = causes_in(
        evaluator.as_it_is(status),
        repr(as_written(status)),
        given["censored"],
        given["pool"],
        notes,
    )
    has_failed = evaluator.as_it_is(
        _is_among(status, [v for own in causes.values() for v in own])
    ).padded(False)
    rights, inputs = _right_sides(right, given["covariates"], list(causes)), {}
    for (cause, values), own in zip(causes.items(), rights, strict=True):
        response = Response(roles | {"event": _is_among(status, values)}, EventText("{}"))
        with concerning(f"Cause {cause}"):
            inputs[cause] = check_formula(FormulaRequest(response, own, options), table)
            inputs[cause].rows.notes += _about_events(inputs[cause])
    fits = {}
    for cause, checked in inputs.items():
        keep = checked.rows.keep
        with concerning(f"Cause {cause}"):
            fits[cause] = fit_one(
                checked, np.asarray(has_failed if keep is None else has_failed[keep])
            )
    return CompetingResult._of(fits, notes)
