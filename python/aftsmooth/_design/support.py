"""Where a design has too little data: lone units, few events and small strata."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._core.types import Floats, Indices
from .design import Columns, Design, Groups

_ALONE = 1 - 1e-8  # a unit's share of the variance in some direction
_CANDIDATE = 0.25  # a hat value under this, without the strata's intercepts, is far from alone
_INVOLVED = 1e-6  # of the largest part of a direction; smaller parts are round-off
HANDFUL = 4.5  # events
_PLENTY = 12
# Shares of the variance that rows would miss: enough to mend, and enough to warn of.
_WORTH_MENDING, _WORTH_A_WARNING = 1 / 40, 1 / 15
_LEAST_STRATA, _STRATA_A_COLUMN = 20, 3  # of even size, to stand as the independent units


class LoneUnits(NamedTuple):
    """Without one of these clusters or rows, some combination of the columns would be constant."""

    units: Indices
    directions: Floats  # (k, p) in working coordinates: those combinations


def unit_leverages(design: Design) -> Floats:
    """The sum of each unit's hat values; for a unit with copies, of one copy's."""
    units, sample = design.units, design.sample
    hat = sample.leverage if units.rows is None else sample.leverage[units.rows]
    if units.are_plain_rows:
        return hat / sample.n_obs
    sums = (
        units.weight * hat
        if units.cluster is None
        else np.bincount(units.cluster, units.weight * hat)
    )
    return sums / sample.n_obs / (1 if units.sizes is None else units.sizes)


def lone_units(design: Design) -> LoneUnits | None:
    sample, units = design.sample, design.units
    skipped = len(sample.x) - len(design.names)  # an intercept
    if units.are_plain_rows and sample.largest_leverage < _CANDIDATE * sample.n_obs:
        return None
    found, directions, totals = [], [], sample.by_stratum(sample.weight)
    for unit in np.flatnonzero(unit_leverages(design) > _CANDIDATE / 100) if design.names else ():
        given = np.array([unit]) if units.cluster is None else np.flatnonzero(units.cluster == unit)
        if units.sizes is not None and units.sizes[unit] > 1:
            continue
        rows, weight = given if units.rows is None else units.rows[given], units.weight[given]
        x = sample.x[skipped:, rows]
        strata, stratum = np.unique(
            sample.bounds.searchsorted(rows, "right") - 1, return_inverse=True
        )
        members = (stratum[:, None] == np.arange(len(strata))) * weight[:, None]
        rest = totals[strata] - members.sum(axis=0)
        # Leaving the unit out also moves its strata's means, unless it is the whole of them.
        inverse = np.where(rest > 1e-9 * totals[strata], 1 / np.maximum(rest, 1e-300), 0.0)
        lost = np.hstack([x * np.sqrt(weight), x @ members * np.sqrt(inverse)]) / np.sqrt(
            totals.sum()
        )
        if np.square(lost).sum() < _ALONE:
            continue
        axes, shares, _ = np.linalg.svd(lost, full_matrices=False)
        for axis in axes.T[shares**2 > _ALONE]:
            found.append(unit)
            # The same fit is reached with any amount of this direction, given the intercept.
            others = 0.0 if not skipped else float(axis @ x @ weight) / rest[0]
            directions.append(np.r_[[others] * skipped, axis])
    return LoneUnits(np.array(found), np.array(directions)) if found else None


def in_coefficients(directions: Floats, to_user: Floats) -> Floats:
    """Directions among the user's coefficients, with exact zeros for those not involved."""
    moves = directions @ to_user.T
    relative = np.abs(moves) / np.linalg.norm(to_user, axis=1)
    return np.where(relative > _INVOLVED * relative.max(axis=1, keepdims=True), moves, 0.0)


def is_spread_thinly(design: Design, share: float) -> bool:
    """Whether no unit can hold this share of the events' information, in any direction."""
    sample, units = design.sample, design.units
    is_plain = units.are_plain_rows
    length = sample.largest_leverage if is_plain else unit_leverages(design).max() * sample.n_obs
    return _core.has_eigenvalues_above(
        sample.event_covariance, length / (share * sample.event_weight)
    )


def few_events(design: Design, columns: Columns, used: Indices | slice) -> dict[int, int]:
    """The columns whose coefficient rests on a handful of events, with how many."""
    is_plenty = is_spread_thinly(design, 1 / _PLENTY) or design.effective_events >= _PLENTY
    if is_plenty and not design.units.is_sampled:
        return {}
    is_event = columns.event.view(bool)
    x = columns.table[is_event][:, used]
    counts = np.ones(len(x)) if columns.counts is None else columns.counts[is_event]
    ordered = np.sort(x, axis=0)
    is_indicator = ((x == ordered[0]) | (x == ordered[-1])).all(axis=0)
    commonest = [ordered[0], ordered[len(x) // 2], ordered[-1]]
    support = np.min([counts @ (x != value) for value in commonest], axis=0)
    if is_indicator.any():  # a factor's reference level is no column of its own
        centred = x[:, is_indicator] - counts @ x[:, is_indicator] / counts.sum()
        own = np.square(centred @ np.linalg.pinv(centred.T * counts @ centred))
        with np.errstate(all="ignore"):
            effective = np.square(counts @ own) / (counts @ own**2)
        support[is_indicator] = np.fmin(support[is_indicator], effective)
    return {int(k): round(support[k]) for k in np.flatnonzero(support < HANDFUL)}


def _count_within(stratum: Indices, groups: Groups) -> Indices:
    return np.bincount(np.unique(stratum * len(groups.labels) + groups.codes) // len(groups.labels))


def _shortfall_and_count(columns: Columns) -> tuple[float, float]:
    """The events' mean share of their stratum, and the effective number of strata.

    A row's influence is measured from its risk sets' means, of which it is a large part in a small
    stratum. So a sum of squares by rows falls short, by half for pairs. A sum by strata does not.
    """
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


def are_strata_the_units(columns: Columns) -> bool:
    shortfall, count = _shortfall_and_count(columns)
    are_many = count >= max(_LEAST_STRATA, _STRATA_A_COLUMN * len(columns.names))
    return columns.cluster is None and shortfall > _WORTH_MENDING and are_many


def do_strata_shorten_errors(columns: Columns) -> bool:
    """Whether small strata do so enough to matter, if they are not the units."""
    return _shortfall_and_count(columns)[0] > _WORTH_A_WARNING
