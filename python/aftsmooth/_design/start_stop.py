"""From start-stop rows to a sample of points (Robins and Tsiatis 1992; Lin and Ying 1995)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.types import Floats, Indices, Mask
from .design import Columns, Design, Groups, StartStop, standardise
from .response import Transform
from .rounding import Rounding, rounding_variance, with_grid
from .sample import CovariateHistory, Units

GAPS = (
    "Covariates change in time, and some subjects enter late or have gaps. Before an entry, and in "
    "a gap, they are taken to have had the covariates of their next row."
)
NO_COUNTS = "Start-stop rows cannot have counts. Repeat the subjects' rows instead."
NEEDS_LOG_SCALE = (
    "transform='identity' does not apply to covariates that change: they act on the rate of "
    "ageing, which needs a log scale."
)
_LEAST_GAP = 0.25  # of the grid's step; a shorter one leaves out no whole interval
_SAME_VALUE = 1e-10  # of a whitened column


def joined_rows(columns: Columns) -> tuple[Columns, StartStop]:
    """A cut that changes nothing must change no answer, so it is undone."""
    assert columns.start is not None
    n = len(columns.time)
    subject = np.arange(n) if columns.subject is None else columns.subject.codes
    order = np.arange(n) if columns.subject is None else by_subject_and_time(subject, columns.start)
    start, stop, subject, table = (
        columns.start[order],
        columns.time[order],
        subject[order],
        columns.table[order],
    )
    goes_on = (
        (subject[1:] == subject[:-1]) & (start[1:] == stop[:-1]) & (columns.event[order[:-1]] == 0)
    )
    others = columns.weights, columns.offset, columns.strata and columns.strata.codes
    for values in (*table.T, *(own[order] for own in others if own is not None)):
        goes_on &= values[1:] == values[:-1]
    joined, is_last = np.empty(n, np.intp), np.r_[~goes_on, True]
    joined[order], lasts = np.r_[0, np.cumsum(~goes_on)], order[is_last]

    def of(values: Floats | None) -> Floats | None:
        return None if values is None else values[lasts]

    def groups(own: Groups | None) -> Groups | None:
        return own and Groups(own.codes[lasts], own.labels)

    rows = Columns(
        table=table if is_last.all() else table[is_last],
        names=columns.names,
        time=stop[is_last],
        event=columns.event[lasts],
        cluster=groups(columns.cluster or columns.subject),
        strata=groups(columns.strata),
        weights=of(columns.weights),
        counts=of(columns.counts),
        offset=of(columns.offset),
        lower=of(columns.lower),
    )
    return rows, StartStop(
        start=columns.start.copy(),
        stop=columns.time.copy(),
        event=columns.event.copy(),
        joined=joined,
        subject=subject[is_last],
    )


def by_subject_and_time(subject: Indices, start: Floats) -> Indices:
    steps = np.diff(subject)
    if (steps >= 0).all() and (np.diff(start)[steps == 0] >= 0).all():
        return np.arange(len(subject))
    return np.lexsort((start, subject))


def standardise_start_stop(
    columns: Columns, transform: Transform, rounding: Rounding, max_threads: int | None
) -> Design:
    rows, start_stop = joined_rows(columns)
    if len(start_stop.subject) == start_stop.n_subjects and not start_stop.joined_ends()[0].any():
        if columns.cluster is None and rows.counts is not None:  # each stands for many subjects
            rows = replace(rows, cluster=None)
        return replace(standardise(rows, transform, rounding, max_threads), start_stop=start_stop)
    if columns.counts is not None:
        raise InputError(NO_COUNTS)
    rounding = with_grid(rows.time, rows.event, None, rounding, transform)
    if rounding.step and rounding.direction != "nearest":
        start_stop = _unrounded(start_stop, rounding.step, rounding.direction)
        rows = replace(rows, time=start_stop.joined_ends()[1])
    by_row = standardise(rows, transform, Rounding(rounding.step), max_threads, may_merge=False)
    return with_points(replace(by_row, start_stop=start_stop))


def _unrounded(rows: StartStop, step: float, direction: str) -> StartStop:
    """Times move half a step, but a panel's covariates change where its periods end."""
    shift = step / 2 * (1 if direction == "down" else -1)
    start, stop = (np.where(t > 0, np.maximum(t + shift, t / 2), t) for t in rows[:2])
    if direction == "up":
        subject = rows.subject[rows.joined]
        order = by_subject_and_time(subject, rows.start)
        earlier, later = order[:-1], order[1:]
        goes_on = (subject[earlier] == subject[later]) & (rows.event[earlier] == 0)
        goes_on &= rows.start[later] - rows.stop[earlier] < _LEAST_GAP * step
        earlier, later = earlier[goes_on], later[goes_on]
        start[later], stop[earlier] = rows.start[later], rows.stop[earlier]
        stop[later] = np.maximum(stop[later], (rows.start[later] + rows.stop[later]) / 2)
        # A row shorter than a step now ends later, and must not reach into the next.
        is_same = subject[order[:-1]] == subject[order[1:]]
        earlier, later = order[:-1][is_same], order[1:][is_same]
        start[later] = np.maximum(start[later], stop[earlier])
        stop = np.where(stop > start, stop, (start + rows.stop) / 2)
    return rows._replace(start=start, stop=stop)


class _Points(NamedTuple):
    row: Indices  # of the design by rows
    time: Floats
    sign: Floats  # -1 for an entry, 1 for an exit, and 0 for a point that only ages its subject
    is_exact: Mask  # though other times are rounded
    stratum: Indices

    def take(self, which: Indices) -> _Points:
        return _Points._make(own[which] for own in self)


def _points(by_row: Design, start_stop: StartStop, pick: Indices | slice) -> _Points:
    (start, stop), subject = start_stop.joined_ends(), start_stop.subject
    gap = start - np.where(np.r_[True, subject[1:] != subject[:-1]], 0.0, np.roll(stop, 1))
    joins_late = gap > _LEAST_GAP * (by_row.resolution or 0.0)
    if by_row.resolution:  # (start, stop] on a grid leaves out the whole of the start's interval
        start = np.where(
            joins_late, np.minimum(start + by_row.resolution / 2, (start + stop) / 2), start
        )
    start, stop, joins_late = start[pick], stop[pick], joins_late[pick]
    row = np.repeat(np.arange(len(start)), 1 + (start > 0))
    is_entry = np.r_[row[1:] == row[:-1], False]
    return _Points(
        row=row,
        time=np.where(is_entry, start[row], stop[row]),
        sign=np.where(is_entry, -1.0, 1.0),
        is_exact=is_entry & joins_late[row],
        stratum=by_row.sample.bounds.searchsorted(row, "right") - 1,
    )


def _with_earlier_strata(points: _Points, subject: Indices) -> _Points:
    """Within each of its strata, a subject must first pass through its rows in the others."""
    order = np.lexsort((-points.sign, points.time, subject))
    points, subject = points.take(order), subject[order]
    pair = points.stratum * (subject[-1] + 1) + subject
    last = len(pair) - 1 - np.unique(pair[::-1], return_index=True)[1]
    first = subject.searchsorted(subject[last])
    sizes = last + 1 - first
    found = points.take(np.arange(sizes.sum()) + np.repeat(first - sizes.cumsum() + sizes, sizes))
    stratum = np.repeat(points.stratum[last], sizes)
    return found._replace(sign=found.sign * (found.stratum == stratum), stratum=stratum)


def do_covariates_change(by_row: Design, subject: Indices, offset: Floats) -> bool:
    sample, x = by_row.sample, by_row.sample.x
    if sample.n_strata > 1:  # each was centred on its own
        order = np.argsort(subject, kind="stable")
        x = (x + sample.to_rows(by_row.matrix @ (by_row.x_centres - by_row.x_centres[:, :1])))[
            :, order
        ]
        subject, offset = subject[order], offset[order]
    changes = (np.abs(np.diff(x)) > _SAME_VALUE).any(axis=0) | (np.diff(offset) != 0)
    return bool((changes & (np.diff(subject) == 0)).any())


def with_points(by_row: Design) -> Design:
    sample, units, start_stop = by_row.sample, by_row.units, by_row.start_stop
    assert start_stop is not None
    pick = slice(None) if by_row.order is None else by_row.order
    points, subject = _points(by_row, start_stop, pick), start_stop.subject[pick]
    offset = np.zeros(len(subject)) if by_row.offset is None else by_row.offset
    has_history = do_covariates_change(by_row, subject, offset)
    if has_history and sample.n_strata > 1:
        points = _with_earlier_strata(points, subject[points.row])
    row, time, sign, is_exact, stratum = points
    x, h2, history = sample.x.take(row, axis=1), None, None
    if len(passing := np.flatnonzero(sign == 0)):
        own, centres = sample.bounds.searchsorted(row[passing], "right") - 1, by_row.x_centres
        x[:, passing] += by_row.matrix @ (centres[:, own] - centres[:, stratum[passing]])
    if by_row.resolution:
        h2 = rounding_variance(time, by_row.resolution, by_row.transform) / by_row.y_spread**2
        h2[is_exact] = 0.0
    if has_history:
        history = _history(by_row, time, subject[row] + stratum * len(subject), offset[row])
    of_points = replace(
        sample,
        x=x,
        y=(by_row.transform(time) - offset[row] - by_row.y_centre) / by_row.y_spread,
        event=sample.event[row] * (sign > 0),
        weight=sample.weight[row] * sign,
        bounds=stratum.searchsorted(np.arange(sample.n_strata + 1)),
        h2=h2,
        has_entries=True,
        history=history,
    )
    cluster, labels = units.cluster, units.labels
    if cluster is None:
        cluster, labels = np.arange(len(subject)), np.arange(len(subject))
    by_point = Units(
        rows=None,
        weight=of_points.weight,
        count=None,
        cluster=cluster[row],
        labels=labels,
        is_sampled=units.is_sampled,
    )
    return replace(
        by_row, sample=of_points, units=by_point, order=None, offset=offset[row], row_design=by_row
    )


def _history(by_row: Design, time: Floats, subject: Indices, offset: Floats) -> CovariateHistory:
    """Before its entry, and in a gap, a subject has the covariates of its next row."""
    log_unit = by_row.transform.log_unit
    if log_unit is None:
        raise InputError(NEEDS_LOG_SCALE)
    is_first = np.r_[True, subject[1:] != subject[:-1]]
    duration = np.where(is_first, time, time - np.roll(time, 1))
    log_rate = -log_unit * (offset + by_row.y_centre)
    return CovariateHistory(
        duration=duration,
        is_first=is_first.view(np.uint8),
        log_rate=log_rate,
        unit=log_unit * by_row.y_spread,
    )
