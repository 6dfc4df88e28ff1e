"""The parts of a formula that formulaic does not read for us."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from .._errors import InputError
from .values import UNSUPPORTED_CENSORING

_QUOTED = r"""'[^']*'|"[^"]*"|`[^`]*`"""
_WORD = re.compile(rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.]*")


class Response(NamedTuple):
    time: str
    event: str | None


def _split(text: str, separator: str) -> list[str]:
    """Split where the separator stands outside quotes and brackets."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(rf"{_QUOTED}|.", text, re.DOTALL):
        token = match.group()
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == separator and depth == 0:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [*parts, text[start:].strip()]


def sides(formula: str, example: str) -> tuple[str, str]:
    parts = _split(formula, "~") if isinstance(formula, str) else []
    if len(parts) != 2 or not all(parts):
        shown = repr(formula) if isinstance(formula, str) else type(formula).__name__
        raise InputError(f"The formula must look like {example!r}, not {shown}.")
    for special in re.findall(r"(?<![\w.`])(strata|cluster)\(([^()]*)\)", parts[1]):
        raise InputError("Pass {0}={1!r} as an option instead of {0}({1}).".format(*special))
    return parts[0], parts[1]


def survival_response(left: str) -> Response:
    call = re.fullmatch(r"Surv\s*\((.*)\)", left, re.DOTALL)
    if call is None:
        raise InputError(f"The left side must be Surv(time, event), not {left!r}.")
    given: dict[str, str] = {}
    for position, argument in enumerate(_split(call.group(1), ",")):
        keyword = re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL)
        if keyword:
            given[keyword.group(1)] = keyword.group(2)
        else:
            given[("time", "event", "third")[min(position, 2)]] = argument
    if given.pop("type", "right").strip("'\"") != "right" or given.keys() - {"time", "event"}:
        raise InputError(UNSUPPORTED_CENSORING)
    if not given.get("time"):
        raise InputError("Surv needs a time, as in Surv(time, event).")
    return Response(given["time"], given.get("event") or None)


class Word(NamedTuple):
    name: str
    span: tuple[int, int]
    is_column: bool


def words(text: str, columns: Collection[str]) -> Iterator[Word]:
    """The variables and functions that an expression names."""
    for match in _WORD.finditer(text):
        token, rest = match.group(), text[match.end() :].lstrip()
        is_call = rest.startswith("(")
        if token[0] == "`" or (token[0] in "'\"" and text[: match.start()].endswith("Q(")):
            yield Word(token[1:-1], match.span(), True)
        elif token in columns and not is_call and not re.match(r"=(?!=)", rest):
            yield Word(token, match.span(), True)
        elif token[0] not in "'\"" and not re.match(r"=(?!=)", rest):
            head = token.partition(".")[0]
            is_column = head in columns and (head != token or not is_call)
            yield Word(head, (match.start(), match.start() + len(head)), is_column)


def labelled_columns(text: str, columns: Collection[str]) -> set[str]:
    """The columns that the formula wraps in C() or compares with a quoted word."""
    return {
        word.name
        for word in words(text, columns)
        if re.search(r"\bC\(\s*$", text[: word.span[0]])
        or re.match(r"""\s*([=!]=\s*['"]|\.(isin|astype|str)\b)""", text[word.span[1] :])
    }


def expand_dot(right: str, others: Collection[str]) -> str:
    """Replace a lone dot with the other columns."""
    terms = " + ".join(name if name.isidentifier() else f"`{name}`" for name in others)
    pattern = rf"({_QUOTED})|(?<![\w.)\]`])\.(?![\w.])"
    return re.sub(pattern, lambda match: match.group(1) or f"({terms})", right)


def as_python(text: str, columns: Collection[str]) -> tuple[ast.Expression, dict[str, str]]:
    """The expression with each column under a valid name, and what those names stand for."""
    aliases: dict[str, str] = {}
    code = text
    for word in reversed([word for word in words(text, columns) if word.is_column]):
        alias = f"_column_{len(aliases)}"
        aliases[alias] = word.name
        code = code[: word.span[0]] + alias + code[word.span[1] :]
    try:
        return ast.parse(code.strip(), mode="eval"), aliases
    except SyntaxError as error:
        raise InputError(
            f"Cannot read {text!r}. Put a name with spaces in backticks, as in `follow up`."
        ) from error
