"""R's special terms, which give a role to a column and have no coefficient."""

from __future__ import annotations

import ast
from collections.abc import Iterable

from .._errors import InputError
from .quoting import as_written, dotted_name, parsed
from .terms import Factor, Term

_ROLES = ("strata", "cluster", "offset")


def special_call(factor: Factor) -> tuple[str, list[ast.expr]] | None:
    """The role and the expressions of a factor such as strata(a, b)."""
    tree = parsed(factor.code) if "(" in factor.code else None
    if not isinstance(tree, ast.Call):
        return None
    role = dotted_name(tree.func) or ""
    if role.partition(".")[0] == "frailty":
        inner = as_written(tree.args[0]) if tree.args else "id"
        raise InputError(
            f"There are no frailties. Write cluster({inner}) instead: the coefficients then "
            "describe the population, and the standard errors allow for the clusters."
        )
    if role not in _ROLES:
        return None
    if tree.keywords or not tree.args or (role != "strata" and len(tree.args) > 1):
        wanted = "columns" if role == "strata" else "one column"
        raise InputError(f"{role} takes {wanted} and nothing else, unlike {factor.name!r}.")
    return role, tree.args


def split_specials(terms: Iterable[Term]) -> tuple[list[Term], list[tuple[str, ast.expr]]]:
    ordinary, specials = [], []
    for term in terms:
        calls = [call for call in map(special_call, term.factors) if call is not None]
        if not calls:
            ordinary.append(term)
        elif len(term.factors) == 1 and term.scale == 1:
            specials += [(calls[0][0], tree) for tree in calls[0][1]]
        else:
            text = ":".join(factor.name for factor in term.factors)
            raise InputError(
                f"{calls[0][0]}() must stand alone, not in {text!r}. For an effect that differs "
                "between strata, write x * C(g) + strata(g)."
            )
    return ordinary, specials
