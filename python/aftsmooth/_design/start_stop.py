"""From start-stop rows to a sample of points (Robins and Tsiatis 1992; Lin and Ying 1995)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.errors import InputError
from .._core.types import Floats, Indices
from .design import Columns, Design, Groups, StartStop, standardise
from .response import Transform
from .rounding import Rounding, rounding_variance, with_grid
from .sample import CovariateHistory, Units


def _joined(columns: Columns) -> tuple[Columns, StartStop]:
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
    for values in (
        *table.T,
        *(own[order] for own in (columns.weights, columns.offset) if own is not None),
    ):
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
    rows, start_stop = _joined(columns)
    if len(start_stop.subject) == start_stop.n_subjects and not start_stop.joined_ends()[0].any():
        if columns.cluster is None and rows.counts is not None:  # each stands for many subjects
            rows = replace(rows, cluster=None)
        return replace(standardise(rows, transform, rounding, max_threads), start_stop=start_stop)
    if columns.counts is not None:
        raise InputError("Start-stop rows cannot have counts. Repeat the subjects' rows instead.")
    rounding = with_grid(rows.time, rows.event, None, rounding, transform)
    if rounding.step and rounding.direction != "nearest":
        shift = rounding.step / 2 * (1 if rounding.direction == "down" else -1)
        start, stop = (np.where(t > 0, np.maximum(t + shift, t / 2), t) for t in start_stop[:2])
        start_stop = start_stop._replace(start=start, stop=stop)
        rows = replace(rows, time=start_stop.joined_ends()[1])
    by_row = standardise(rows, transform, Rounding(rounding.step), max_threads, may_merge=False)
    return with_points(replace(by_row, start_stop=start_stop))


def with_points(by_row: Design) -> Design:
    sample, units, start_stop = by_row.sample, by_row.units, by_row.start_stop
    assert start_stop is not None
    pick = slice(None) if by_row.order is None else by_row.order
    start, stop, subject = (own[pick] for own in (*start_stop.joined_ends(), start_stop.subject))
    is_new = np.r_[True, subject[1:] != subject[:-1]]
    joins_late = (start > 0) & (is_new | (start > np.roll(stop, 1)))
    if by_row.resolution:  # (start, stop] on a grid leaves out the whole of the start's interval
        start = np.where(
            joins_late, np.minimum(start + by_row.resolution / 2, (start + stop) / 2), start
        )
    row = np.repeat(np.arange(len(start)), 1 + (start > 0))
    is_entry = np.r_[row[1:] == row[:-1], False]
    time, sign = np.where(is_entry, start[row], stop[row]), np.where(is_entry, -1.0, 1.0)
    offset = np.zeros(len(start)) if by_row.offset is None else by_row.offset
    h2 = None
    if by_row.resolution:
        h2 = rounding_variance(time, by_row.resolution, by_row.transform) / by_row.y_spread**2
        h2[is_entry & joins_late[row]] = 0.0
    points = replace(
        sample,
        x=sample.x.take(row, axis=1),
        y=(by_row.transform(time) - offset[row] - by_row.y_centre) / by_row.y_spread,
        event=sample.event[row] * ~is_entry,
        weight=sample.weight[row] * sign,
        bounds=row.searchsorted(sample.bounds),
        h2=h2,
        has_entries=True,
    )
    changes = (sample.x[:, 1:] != sample.x[:, :-1]).any(axis=0) | (offset[1:] != offset[:-1])
    if (changes & ~is_new[1:]).any():
        points = replace(points, history=_history(by_row, time, subject[row], offset[row]))
    cluster, labels = units.cluster, units.labels
    if cluster is None:
        cluster, labels = np.arange(len(start)), np.arange(len(start))
    by_point = Units(
        rows=None,
        weight=points.weight,
        count=None,
        cluster=cluster[row],
        labels=labels,
        is_sampled=units.is_sampled,
    )
    return replace(
        by_row, sample=points, units=by_point, order=None, offset=offset[row], row_design=by_row
    )


def _history(by_row: Design, time: Floats, subject: Indices, offset: Floats) -> CovariateHistory:
    """Before its entry, and in a gap, a subject has the covariates of its next row."""
    log_unit = by_row.transform.log_unit
    if log_unit is None:
        raise InputError(
            "transform='identity' does not apply to covariates that change: they act on the rate "
            "of ageing, which needs a log scale."
        )
    is_first = np.r_[True, subject[1:] != subject[:-1]]
    duration = np.where(is_first, time, time - np.roll(time, 1))
    log_rate = -log_unit * (offset + by_row.y_centre)
    return CovariateHistory(
        duration=duration,
        is_first=is_first.view(np.uint8),
        log_rate=log_rate,
        unit=log_unit * by_row.y_spread,
    )
