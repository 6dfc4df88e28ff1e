"""From start-stop rows to a sample of points (Robins and Tsiatis 1992; Lin and Ying 1995)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._errors import InputError
from .._types import Floats, Indices
from .rounding import Rounding, rounding_variance, with_grid
from .sample import Paths
from .study import Columns, Groups, Spells, Study, standardise
from .transforms import Transform
from .units import Units


def _joined(columns: Columns) -> tuple[Columns, Spells]:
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
        table if is_last.all() else table[is_last], columns.names, stop[is_last],
        columns.event[lasts], groups(columns.cluster or columns.subject), groups(columns.strata),
        of(columns.weights), of(columns.counts), of(columns.offset),
    )  # fmt: skip
    return rows, Spells(
        columns.start.copy(), columns.time.copy(), columns.event.copy(), joined, subject[is_last]
    )


def by_subject_and_time(subject: Indices, start: Floats) -> Indices:
    steps = np.diff(subject)
    if (steps >= 0).all() and (np.diff(start)[steps == 0] >= 0).all():
        return np.arange(len(subject))
    return np.lexsort((start, subject))


def standardise_spells(
    columns: Columns, transform: Transform, rounding: Rounding, max_threads: int | None
) -> Study:
    rows, spells = _joined(columns)
    if len(spells.subject) == spells.n_subjects and not spells.joined_ends()[0].any():
        if columns.cluster is None and rows.counts is not None:  # each stands for many subjects
            rows = replace(rows, cluster=None)
        return replace(standardise(rows, transform, rounding, max_threads), spells=spells)
    if columns.counts is not None:
        raise InputError("Start-stop rows cannot have counts. Repeat the subjects' rows instead.")
    rounding = with_grid(rows.time, rows.event, None, rounding, transform)
    if rounding.step and rounding.direction != "nearest":
        shift = rounding.step / 2 * (1 if rounding.direction == "down" else -1)
        start, stop = (np.where(t > 0, np.maximum(t + shift, t / 2), t) for t in spells[:2])
        spells = spells._replace(start=start, stop=stop)
        rows = replace(rows, time=spells.joined_ends()[1])
    design = standardise(rows, transform, Rounding(rounding.step), max_threads, may_merge=False)
    return with_points(replace(design, spells=spells))


def with_points(design: Study) -> Study:
    sample, units, spells = design.sample, design.units, design.spells
    assert spells is not None
    pick = slice(None) if design.order is None else design.order
    start, stop, subject = (own[pick] for own in (*spells.joined_ends(), spells.subject))
    is_new = np.r_[True, subject[1:] != subject[:-1]]
    joins_late = (start > 0) & (is_new | (start > np.roll(stop, 1)))
    if design.resolution:  # (start, stop] on a grid leaves out the whole of the start's interval
        start = np.where(
            joins_late, np.minimum(start + design.resolution / 2, (start + stop) / 2), start
        )
    row = np.repeat(np.arange(len(start)), 1 + (start > 0))
    is_entry = np.r_[row[1:] == row[:-1], False]
    time, sign = np.where(is_entry, start[row], stop[row]), np.where(is_entry, -1.0, 1.0)
    offset = np.zeros(len(start)) if design.offset is None else design.offset
    h2 = None
    if design.resolution:
        h2 = rounding_variance(time, design.resolution, design.transform) / design.y_spread**2
        h2[is_entry & joins_late[row]] = 0.0
    points = replace(
        sample, x=sample.x.take(row, axis=1),
        y=(design.transform(time) - offset[row] - design.y_centre) / design.y_spread,
        event=sample.event[row] * ~is_entry, weight=sample.weight[row] * sign,
        bounds=row.searchsorted(sample.bounds), h2=h2, has_entries=True,
    )  # fmt: skip
    changes = (sample.x[:, 1:] != sample.x[:, :-1]).any(axis=0) | (offset[1:] != offset[:-1])
    if (changes & ~is_new[1:]).any():
        points = replace(points, paths=_paths(design, time, subject[row], offset[row]))
    cluster, labels = units.cluster, units.labels
    if cluster is None:
        cluster, labels = np.arange(len(start)), np.arange(len(start))
    by_point = Units(None, points.weight, None, cluster[row], labels, units.is_sampled)
    return replace(
        design, sample=points, units=by_point, order=None, offset=offset[row], of_rows=design
    )


def _paths(design: Study, time: Floats, subject: Indices, offset: Floats) -> Paths:
    """Before its entry, and in a gap, a subject has the covariates of its next row."""
    log_unit = design.transform.log_unit
    if log_unit is None:
        raise InputError(
            "transform='identity' does not apply to covariates that change: they act on the rate "
            "of ageing, which needs a log scale."
        )
    is_first = np.r_[True, subject[1:] != subject[:-1]]
    duration = np.where(is_first, time, time - np.roll(time, 1))
    log_rate = -log_unit * (offset + design.y_centre)
    return Paths(duration, is_first.view(np.uint8), log_rate, log_unit * design.y_spread)
