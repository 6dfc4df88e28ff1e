"""Harrell's concordance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import _core
from .._errors import InputError
from .._types import public
from .outcomes import Outcomes


@public
class Concordance(NamedTuple):
    """The share of comparable pairs that are predicted in the right order, with ties as half."""

    estimate: float
    se: float

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        return f"Concordance(estimate={self.estimate:.4f}, se={self.se:.4f})"


def concordance(rows: Outcomes) -> Concordance:
    """Pairs lie within strata. The standard error is the infinitesimal jackknife's."""
    row, time, event, weight = np.arange(len(rows.time)), rows.time, rows.event, rows.weight
    if rows.start is not None:  # an entry takes the row out of the earlier risk sets again
        row, time = np.r_[row, row], np.r_[time, rows.start]
        event, weight = np.r_[event, 0 * event], np.r_[weight, -weight]
    order = np.lexsort((event, -time, rows.stratum[row]))
    row, weight = row[order], weight[order]
    stratum, levels = rows.stratum[row], np.unique(rows.linear, return_inverse=True)[1][row]
    bounds = np.r_[0, np.flatnonzero(np.diff(stratum)) + 1, len(row)]
    if len(bounds) > 2:
        levels = np.unique(stratum * len(row) + levels, return_inverse=True)[1]
        levels -= np.minimum.reduceat(levels, bounds[:-1]).repeat(np.diff(bounds))
    counts = _core.concordant_pairs(time[order], event[order], levels, weight, bounds)
    concordant, comparable = counts * weight
    if not (total := comparable.sum()) > 1e-9 * np.abs(comparable).sum():
        raise InputError("No event precedes another row's time, so there is no concordance.")
    estimate = concordant.sum() / total
    unit = row if rows.cluster is None else rows.cluster[row]
    squares = np.square(np.bincount(unit, concordant - estimate * comparable) * 2 / total)
    copies = 1.0 if rows.counts is None or rows.cluster is not None else rows.counts
    return Concordance(float(estimate), float(np.sqrt(np.sum(squares / copies))))
