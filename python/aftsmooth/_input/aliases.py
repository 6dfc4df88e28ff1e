"""Leaving out the columns that others determine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listed
from .._study.study import Columns, Study
from .._study.whitening import AliasedError, Dependence
from .._types import Floats, Indices, Mask
from .checked import Checked

_SLACK = 1e-5  # of the terms of a combination; a column is redundant to about 1e-6 of its spread


class Aliases(NamedTuple):
    """In the fitted rows, ties @ (x, 1) = 0. For other rows the fit says nothing."""

    used: Indices  # among the encoder's columns
    names: tuple[str, ...]  # of the others
    ties: Floats

    def broken_in(self, matrix: Floats) -> Mask:
        rows = np.column_stack([matrix, np.ones(len(matrix))])
        size = np.maximum(np.abs(rows) @ np.abs(self.ties.T), _SLACK)
        return np.asarray((np.abs(rows @ self.ties.T) > _SLACK * size).any(axis=1))


def without_aliases(
    checked: Checked, standardise: Callable[[Columns], Study], *, drop_any: bool
) -> tuple[Study, Aliases | None]:
    """Columns that the formula aliases always go; those that the user did, with `drop_any`."""
    columns, rows = checked.columns, checked.rows
    rows.require_enough(columns, of_rows_only=True)
    try:
        study = standardise(columns)
    except AliasedError as error:
        found = error.dependences
    else:
        rows.require_enough(columns)
        return study, None
    for dependence in found:
        if not (drop_any or checked.is_structural(dependence)):
            has_strata = len(dependence.constants) > 1
            raise InputError(dependence.explained(columns.names, has_strata))
    aliases = _aliases(found, columns.names)
    if len(aliases.used) == 0:
        raise InputError(f"No column is left: {listed(columns.names)} do not vary.")
    names = tuple(columns.names[k] for k in aliases.used)
    columns = replace(columns, table=columns.table[:, aliases.used], names=names)
    rows.require_enough(columns)
    rows.notes.append(
        f"Left out, as other columns or the strata determine them: {listed(aliases.names, 50)}."
    )
    try:
        return standardise(columns), aliases
    except AliasedError as error:
        raise InputError(str(error)) from None


def _aliases(found: list[Dependence], names: tuple[str, ...]) -> Aliases:
    dropped = [dependence.column for dependence in found]
    ties = [
        np.r_[own.combination, -own.constants[0]]
        for own in found
        if np.ptp(own.constants) <= _SLACK * max(np.abs(own.constants).max(), _SLACK)
    ]
    used = np.setdiff1d(np.arange(len(names)), dropped)
    return Aliases(used, tuple(names[k] for k in dropped), np.reshape(ties, (-1, len(names) + 1)))
