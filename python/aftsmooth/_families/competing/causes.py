"""The causes of failure among a status's values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._core.errors import InputError, listed, unknown
from ..._design.formula.comparisons import distinct_values
from ..._design.input.column import Column
from ..._design.input.labels import about_labels

_MOST_CAUSES = 30


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _several(values: Any) -> list[Any]:
    is_one = isinstance(values, str | bytes) or not isinstance(values, Iterable)
    return [*map(_plain, [values] if is_one else values)]


def position_of(cause: Any, causes: Iterable[Any]) -> int:
    """A cause may also be named by its text, as it is in the coefficients' names."""
    known = list(causes)
    for k, own in enumerate(known):
        if np.ndim(cause) == 0 and (own == cause or str(own) == cause):
            return k
    raise unknown("cause", cause, known)


def causes_in(
    status: Column, title: str, censored: Any, pool: Any, notes: list[str]
) -> dict[Any, list[Any]]:
    """Each cause, with the values of the status that make it up."""
    values = [*map(_plain, distinct_values(status))]
    if not all(isinstance(own, str | int | float) for own in values):
        raise InputError(f"{title} must hold numbers or text, and has {listed(values)}.")
    if not status.is_factor:
        values.sort(key=lambda own: (isinstance(own, str), own))
    has = f"{title} has the values {listed(values, _MOST_CAUSES)}"
    if censored is None:
        raise InputError(
            f"Say with censored= which value means no failure; it is not guessed. {has}."
        )
    if absent := [own for own in _several(censored) if own not in values]:
        raise InputError(
            f"censored={listed(absent)} does not occur: {has}. Pass the value that means no "
            "failure, or censored=[] if every row failed."
        )
    notes += about_labels(values, title)
    failures = [own for own in values if own not in _several(censored)]
    if pool is not None and not isinstance(pool, Mapping):
        raise InputError('pool must name each new cause and its parts, as in {"other": [3, 4]}.')
    names: dict[Any, Any] = {}
    for name, members in (pool or {}).items():
        for own in _several(members):
            if own not in failures or own in names:
                raise InputError(f"pool has {own!r} twice, or it is none of {listed(failures)}.")
            names[own] = _plain(name)
    causes: dict[Any, list[Any]] = {}
    for own in failures:
        causes.setdefault(names.get(own, own), []).append(own)
    if not 2 <= len(causes) <= _MOST_CAUSES or len({*map(str, causes)}) < len(causes):
        raise InputError(
            f"Competing risks need 2 to {_MOST_CAUSES} distinct causes, and the causes here are "
            f"{listed(causes) or 'none'}. For one cause, use fit."
        )
    return causes
