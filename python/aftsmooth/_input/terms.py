"""The terms that coefficients belong to, by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .._errors import unknown


def term_of(name: str) -> str:
    """`stage[T.2]:age` belongs to the term `stage:age`."""
    return re.sub(r"\[.*?\](?=:|$)", "", name)


def positions_of(name: str, names: Sequence[str]) -> list[int]:
    """The coefficient with this name, or else all those of the term with this name."""
    if name in names:
        return [names.index(name)]
    found = [k for k, other in enumerate(names) if term_of(other) == name]
    if not found:
        raise unknown("coefficient", name, names)
    return found
