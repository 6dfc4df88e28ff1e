"""Small strata, such as matched pairs.

A row's influence is measured from its risk sets' means, of which it is itself a large part there.
So a sum of squares by rows falls short, by half for pairs. A sum by strata does not.
"""

from __future__ import annotations

import numpy as np

from .._types import Indices
from .study import Columns, Groups

# Shares of the variance that rows would miss: enough to mend, and enough to warn of.
_WORTH_MENDING, _WORTH_A_WARNING = 1 / 40, 1 / 15
_LEAST_STRATA, _STRATA_A_COLUMN = 20, 3  # of even size, to stand as the independent units


def _count_within(stratum: Indices, groups: Groups) -> Indices:
    return np.bincount(np.unique(stratum * len(groups.labels) + groups.codes) // len(groups.labels))


def _shortfall_and_count(columns: Columns) -> tuple[float, float]:
    """The events' mean share of their stratum, and the effective number of strata."""
    if columns.strata is None or len(columns.strata.labels) == 1:
        return 0.0, 1.0
    stratum, counts = columns.strata.codes, 1.0 if columns.counts is None else columns.counts
    events = np.bincount(stratum, columns.event * counts)
    shares = events / np.bincount(stratum, columns.counts) / events.sum()
    if columns.subject is not None:
        shares = events / _count_within(stratum, columns.subject) / events.sum()
    if columns.cluster is not None and shares.sum() > _WORTH_A_WARNING:
        shares *= _count_within(stratum, columns.cluster) > 1
    return float(shares.sum()), float(events.sum() ** 2 / (events @ events))


def are_the_units(columns: Columns) -> bool:
    shortfall, count = _shortfall_and_count(columns)
    are_many = count >= max(_LEAST_STRATA, _STRATA_A_COLUMN * len(columns.names))
    return columns.cluster is None and shortfall > _WORTH_MENDING and are_many


def shorten_errors(columns: Columns) -> bool:
    """Whether they do so enough to matter, if they are not the units."""
    return _shortfall_and_count(columns)[0] > _WORTH_A_WARNING
