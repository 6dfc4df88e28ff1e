"""The rows that predictions are averaged over, and whether they are the fitted ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.state import Fields, require
from .._core.types import Floats, Indices, Mask
from .._design.design import Design
from .._design.eventless import SetAside
from .._design.input.checked import Encoder
from .._design.input.column import Column, column_of
from .._design.input.labels import as_groups
from .._design.input.table import Table, index_of, require_same_order
from .._design.input.values import RowNames, as_numbers
from .outcomes import Outcomes

_SAME = 1e-9  # of the largest linear predictor


class Population(NamedTuple):
    weight: Floats  # sums to 1
    copies: Floats  # how many independent rows each stands for
    unit: Indices  # numbered as the fit's own if these are its rows, and else from 0
    is_fitted: bool

    @classmethod
    def read(cls, fields: Fields) -> Population:
        weight = fields.finite("weight", None)
        copies = fields.finite("copies", len(weight))
        require(len(weight) and (copies > 0).all(), "the population")
        unit = fields.indices("unit", len(weight), 2**31)
        return cls(weight, copies, unit, fields.boolean("is_fitted"))


class FittedRows(NamedTuple):
    """Those of a fit's table that it used, as they were given."""

    position: Indices  # in the table
    linear: Floats
    stratum: Indices
    weight: Floats
    copies: Floats
    unit: Indices
    subject: Indices

    @classmethod
    def of(
        cls, design: Design, outcomes: Outcomes, aside: SetAside | None, kept: Indices | None
    ) -> FittedRows:
        """The outcomes are by joined row, and then those that were set aside."""
        by_row, n = design.by_row, len(outcomes.time)
        n_joined = len(by_row.units.weight)
        rows, unit, subject = by_row.for_given_rows(np.arange(n_joined)), np.arange(n), np.arange(n)
        unit[:n_joined] = by_row.unsorted(np.arange(n_joined))
        unit = unit if outcomes.cluster is None else outcomes.cluster
        if by_row.start_stop is not None:
            subject[:n_joined] = by_row.start_stop.subject
            alike = np.array([unit[n_joined:], outcomes.linear[n_joined:]])
            subject[n_joined:] = n_joined + np.unique(alike, return_inverse=True, axis=1)[1].ravel()
        rows = rows if aside is None else aside.merged(rows, np.arange(n_joined, n))
        has_copies = outcomes.counts is not None and outcomes.cluster is None
        return cls(
            position=np.arange(len(rows)) if kept is None else kept,
            linear=outcomes.linear[rows],
            stratum=outcomes.stratum[rows],
            weight=outcomes.weight[rows],
            copies=np.asarray(outcomes.counts)[rows] if has_copies else np.ones(len(rows)),
            unit=unit[rows],
            subject=subject[rows],
        )

    @property
    def do_subjects_change(self) -> bool:
        one_of = np.empty(self.subject.max() + 1, np.intp)
        one_of[self.subject] = np.arange(len(self.subject))
        other, slack = one_of[self.subject], _SAME * np.abs(self.linear).max()
        moves = np.abs(self.linear - self.linear[other]) > slack
        return bool(moves.any() or (self.stratum != self.stratum[other]).any())

    def found_in(self, linear: Floats, stratum: Indices, given: GivenDesign) -> Indices | None:
        """Where each of them is among the new rows, if those hold no others that could be used.

        Rows with equal predictors have equal predictions, so it does not matter which is which.
        """
        scale = _SAME * max(np.abs(self.linear).max(), 1e-300)

        def are_these(rows: Indices) -> bool:
            weight = self.weight if given.weight is None else given.weight[rows]
            return bool(
                (np.abs(linear[rows] - self.linear) <= scale).all()
                and np.array_equal(stratum[rows], self.stratum)
                and np.allclose(weight / weight.sum(), self.weight / self.weight.sum(), 1e-9, 0)
            )

        usable = np.flatnonzero(~np.isnan(linear) & (stratum >= 0) & given.is_usable)
        is_within = self.position[-1] < len(linear)
        n_after = len(usable) - usable.searchsorted(self.position[-1], "right")
        if is_within and n_after <= given.n_dropped and are_these(self.position):
            return self.position
        if len(usable) != len(self.position):
            return None
        weights = (
            (0 * usable, 0 * usable)
            if given.weight is None
            else (self.weight, given.weight[usable])
        )
        own = np.lexsort((weights[0], np.round(self.linear / scale), self.stratum))
        rows = np.empty_like(usable)
        rows[own] = usable[
            np.lexsort((weights[1], np.round(linear[usable] / scale), stratum[usable]))
        ]
        return rows if are_these(rows) else None


class GivenDesign(NamedTuple):
    """What a population's table, or the call's options, say of its weights and its units."""

    weight: Floats | None
    counts: Floats | None
    cluster: Column | None
    subject: Column | None
    is_usable: Mask
    n_dropped: int  # the most rows that the fit can have left out for other reasons

    def population(self, rows: Indices) -> tuple[Indices, Population]:
        """Of rows that are usable; with those that stand for their subjects."""
        if self.subject is not None:
            subject = as_groups(np.asarray(self.subject.take(rows).values), "subject").codes
            rows = rows[np.sort(np.unique(subject, return_index=True)[1])]
        ones, unit = np.ones(len(rows)), np.arange(len(rows))
        if self.cluster is not None:
            unit = as_groups(np.asarray(self.cluster.take(rows).values), "cluster").codes
        copies = ones if self.counts is None or self.cluster is not None else self.counts[rows]
        weight = ones if self.weight is None else self.weight[rows]
        return rows, Population(weight / weight.sum(), copies, unit, is_fitted=False)


def given_design(
    data: Any, options: Mapping[str, Any], encoder: Encoder, n: int, n_dropped: int
) -> GivenDesign:
    roles, columns = ("weights", "counts", "cluster", "subject"), {}
    for role in (role for role in roles if options.get(role) is not None):
        require_same_order(value := options[role], index_of(data), role)
        columns[role] = Table(data)[value] if isinstance(value, str) else column_of(value, role)
        if len(columns[role]) != n:
            raise InputError(f"{role} has {len(columns[role]):,} values for {n:,} rows.")
    columns |= encoder.outcomes(data, (role for role in roles if role not in columns))
    is_usable, numbers = np.ones(n, bool), {}
    for role, column in columns.items():
        is_usable &= True if column.is_missing is None else ~column.is_missing
        if role in ("weights", "counts"):
            values = Column(as_numbers(np.asarray(column.values), role), column.is_missing).padded(
                0.0
            )
            if (bad := (values < 0) | np.isinf(values)).any():
                raise InputError(f"{role} is negative or infinite in {RowNames()(bad)}.")
            numbers[role], is_usable = values, is_usable & (values > 0)
    return GivenDesign(
        weight=np.prod([*numbers.values()], axis=0) if numbers else None,
        counts=numbers.get("counts"),
        cluster=columns.get("cluster"),
        subject=columns.get("subject"),
        is_usable=is_usable,
        n_dropped=n_dropped,
    )
