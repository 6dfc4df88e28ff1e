"""The checks on start-stop rows."""

from __future__ import annotations

import numpy as np

from .._errors import InputError, listed
from .._study.spells import by_subject_and_time
from .._study.study import Columns, Groups
from .._types import Floats, Mask
from .labels import label_list
from .values import RowNames

# Shares of the later starts that are other rows' stops: of the row above, or of any row where
# times are not tied; and of any row where they are.
_CHAINED, _NEARLY_ALL = 0.25, 0.98
_UNTIED = 0.9  # the share of stops that are distinct


def _whose(bad: Mask, subject: Groups | None, rows: RowNames) -> str:
    if subject is None:
        return rows(bad)
    labels = label_list(subject.labels[np.unique(subject.codes[bad])])
    return f"subject{'s' * (len(labels) > 1)} {listed(labels)}, in {rows(bad)}"


def check_ends(start: Floats, stop: Floats, subject: Groups | None, rows: RowNames) -> None:
    for bad, problem in ((start < 0, "is negative"), (stop < start, "is after the stop")):
        if bad.any():
            whose = _whose(bad, subject, rows)
            raise InputError(f"The start {problem} for {whose}. Correct or remove those rows.")


def check_subjects(columns: Columns, rows: RowNames) -> None:
    subject, start = columns.subject, columns.start
    if subject is None or start is None:
        return
    order = by_subject_and_time(subject.codes, start)
    earlier, later = order[:-1], order[1:]
    faults = {"Rows overlap in time": start[later] < columns.time[earlier]}
    for role, own in (("cluster", columns.cluster), ("stratum", columns.strata)):
        if own is not None:
            faults[f"There is more than one {role}"] = own.codes[later] != own.codes[earlier]
    if columns.counts is not None:
        faults["There is more than one count"] = columns.counts[later] != columns.counts[earlier]
    for problem, is_bad in faults.items():
        bad = np.zeros(len(order), bool)
        bad[later] = is_bad & (subject.codes[later] == subject.codes[earlier])
        if bad.any():
            raise InputError(f"{problem} for {_whose(bad, subject, rows)}. Correct those rows.")


def look_like_episodes(start: Floats, stop: Floats) -> bool:
    """Whether rows chain end to start more than chance would have them."""
    n_late = np.count_nonzero(start)
    if n_late == 0:
        return False
    starts, n_starts = np.unique(start[start > 0], return_counts=True)
    stops, n_stops = np.unique(stop, return_counts=True)
    _, own, others = np.intersect1d(starts, stops, assume_unique=True, return_indices=True)
    by_chance = n_starts[own] @ n_stops[others] / len(stop)
    if np.count_nonzero(start[1:] == stop[:-1]) > _CHAINED * n_late + 2 * by_chance:
        return True
    matched = np.minimum(n_starts[own], n_stops[others]).sum() / n_late
    is_untied = len(stops) > _UNTIED * len(stop) and not (stops == np.round(stops)).all()
    return bool(matched > (_CHAINED if is_untied else _NEARLY_ALL))
