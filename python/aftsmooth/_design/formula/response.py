"""The left side of a formula."""

from __future__ import annotations

import ast
from typing import NamedTuple

from ..._core.errors import InputError
from ..input.values import UNSUPPORTED_CENSORING, EventText, escaped
from .quoting import as_code, as_written, called_name, dotted_name, parsed


class Response(NamedTuple):
    by_role: dict[str, ast.expr]
    event_text: EventText


def sides(formula: str, example: str) -> tuple[ast.expr, str]:
    parts = as_code(formula) if isinstance(formula, str) else []
    if len(parts) != 2 or not all(parts):
        shown = repr(formula) if isinstance(formula, str) else type(formula).__name__
        raise InputError(f"The formula must look like {example!r}, not {shown}.")
    return parsed(parts[0]), parts[1]


def survival_response(left: ast.expr) -> Response:
    if not isinstance(left, ast.Call) or called_name(left) != "Surv":
        raise InputError(f"The left side must be Surv(time, event), not {as_written(left)!r}.")
    named = {keyword.arg or "": keyword.value for keyword in left.keywords}
    kind = as_written(named.pop("type")).strip("'") if "type" in named else None
    has_start = len(left.args) + len(named) > 2
    roles = ("start", "time", "event") if has_start else ("time", "event")
    # R calls the two times time and time2.
    synonyms = {"time": "start", "time2": "time"} if "time2" in named else {}
    synonyms |= {"stop": "time", "entry": "start"}
    named = {synonyms.get(name, name): value for name, value in named.items()}
    given = (
        dict(zip((role for role in roles if role not in named), left.args, strict=False)) | named
    )
    is_known = given.keys() <= set(roles) and len(given) == len(left.args) + len(named)
    if kind not in (None, "counting" if has_start else "right") or not is_known:
        raise InputError(UNSUPPORTED_CENSORING)
    if "time" not in given:
        raise InputError("Surv needs a time, as in Surv(time, event).")
    indicator = _indicator_in(given["event"]) if "event" in given else ast.Name("event")
    time, event = (
        escaped(", ".join(as_written(given[role]) for role in roles[:-1])),
        escaped(as_written(indicator)),
    )
    return Response(given, EventText(f"Surv({time}, {event} == {{}})", dotted_name(indicator)))


def _indicator_in(event: ast.expr) -> ast.expr:
    """`x` in `x == 1`, which says no more than `x` does."""
    match event:
        case ast.Compare(indicator, [ast.Eq()], [ast.Constant(1 | True)]):
            return indicator
    return event
