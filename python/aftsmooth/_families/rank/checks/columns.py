"""The model's terms, and the curved columns that test their forms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...._core.types import Floats
from ...._design.design import Design
from ...._design.splines import curved_columns

_KNOTS = np.array([0.05, 0.35, 0.65, 0.95])  # Harrell's
_SHOWN = np.linspace(0.025, 0.975, 96)
_SAME = 1e-9  # of a column's range, which covers its way back from the whitened sample


class CheckedTerm(NamedTuple):
    name: str
    columns: list[int]
    knots: Floats | None  # for one column with more than two values
    quantiles: Floats
    is_indicator: bool  # or a factor


def _quantiles(values: Floats, weight: Floats | None, shares: Floats) -> Floats:
    if weight is None:
        ordered, position = np.sort(values), shares * len(values)
        low, high = np.ceil(position - 1e-9).astype(int) - 1, (position + 1e-9).astype(int)
    else:
        order = np.argsort(values)
        ordered, total = values[order], np.cumsum(weight[order])
        low, high = (total.searchsorted(shares * total[-1] + own) for own in (-1e-9, 1e-9))
    return (ordered[low] + ordered[high]) / 2


def _inner(values: Floats) -> Floats:
    """Those between the least and the greatest."""
    low, high = values.min(), values.max()
    return values[(values > low + _SAME * (high - low)) & (values < high - _SAME * (high - low))]


def _knots(values: Floats, candidates: Floats) -> Floats:
    knots = candidates[np.diff(candidates, prepend=-np.inf) > _SAME * np.ptp(candidates)]
    return (
        knots if len(knots) > 2 else np.array([values.min(), _inner(values).mean(), values.max()])
    )


def terms_and_curves(
    design: Design, term_of: Mapping[str, str]
) -> tuple[list[CheckedTerm], Floats]:
    """The curved columns are those of the terms with knots, in order, at the sample's rows."""
    sample, by_name = design.sample, dict[str, list[int]]()
    for k, name in enumerate(design.names):
        by_name.setdefault(term_of[name], []).append(k)
    values = np.linalg.inv(design.matrix) @ sample.x
    values += design.x_centres if sample.n_strata == 1 else sample.to_rows(design.x_centres)
    rows = sample.weight > 0 if sample.has_entries else slice(None)
    if sample.is_heavily_censored:  # a piece with no events would show nothing, yet seem sure
        rows = sample.event.view(bool)
    weight = None if (sample.weight[rows] == 1).all() else sample.weight[rows]
    terms, curves = [], [np.empty((0, len(sample.y)))]
    for name, columns in by_name.items():
        own, knots, shown = values[columns[0]], None, np.empty(0)
        is_indicator = not len(_inner(own))
        if len(columns) == 1 and not is_indicator:
            found = _quantiles(own[rows], weight, np.r_[_KNOTS, _SHOWN])
            knots, shown = _knots(own, found[: len(_KNOTS)]), found[len(_KNOTS) :]
            curves.append(curved_columns(own, knots))
            shown = shown if len(knots) == len(_KNOTS) else np.sort(np.r_[shown, knots])
        terms.append(
            CheckedTerm(
                name=name, columns=columns, knots=knots, quantiles=shown, is_indicator=is_indicator
            )
        )
    return terms, np.vstack(curves)
