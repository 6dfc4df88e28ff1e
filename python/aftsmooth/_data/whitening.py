"""Centring and whitening the covariates, which also shows the columns that cannot be used."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _core
from .._errors import InputError, listed
from .._types import Floats, Indices
from .sample import Sample

# A column that keeps less than this share of its variance, given the earlier ones, is redundant.
_REDUNDANT = 1e-12


class Whitened(NamedTuple):
    x: Floats  # (p, n): matrix @ (column values - centres)
    matrix: Floats
    centres: Floats  # (p, n_strata)


class NoEventsError(InputError):
    """Some combination of the columns is the same at every event."""


def whiten(
    table: Floats,
    order: Indices | None,
    weight: Floats,
    bounds: Indices,
    names: Sequence[str],
    n_threads: int,
) -> Whitened:
    """Give the (n, p) table's rows, taken in `order`, mean 0 in each stratum and covariance I."""
    x, origin = _core.transposed(table, order, n_threads)
    totals = np.add.reduceat(weight, bounds[:-1])
    centres = _core.stratum_sums(x, weight, bounds, n_threads) / totals
    _core.subtract_by_stratum(x, centres, bounds, n_threads)
    cov = _core.cross(x, x, weight, n_threads) / totals.sum()
    centres += origin[:, None]
    spread = np.sqrt(cov.diagonal())
    where = " within strata" if len(totals) > 1 else ""
    if not np.isfinite(spread).all():
        huge = listed(np.array(names)[~np.isfinite(spread)])
        raise InputError(f"Column {huge} is too large to square. Rescale it.")
    constant = spread <= 1e-14 * np.abs(centres).max(axis=1)
    if constant.any():
        raise InputError(
            f"Column {listed(np.array(names)[constant])} is constant{where}, so it has no "
            "coefficient. Remove it; an intercept is handled for you."
        )
    correlation = cov / spread / spread[:, None]
    root = _root_if_independent(correlation)
    if root is None:
        involved = _involved(_first_dependence(correlation), names)
        raise InputError(f"Columns {involved} are collinear{where}. Remove one of them.")
    matrix = np.tril(np.linalg.inv(root)) / spread
    _core.lower_product(matrix, x, x, n_threads)
    return Whitened(x, matrix, centres)


def event_covariance(sample: Sample) -> Floats:
    """The covariance of x among the events, within strata."""
    failed = sample.weight * sample.event
    totals = np.add.reduceat(failed, sample.bounds[:-1])
    sums = _core.stratum_sums(sample.x, failed, sample.bounds, sample.n_threads)
    between = sample.cross(sums, sums, 1 / np.where(totals > 0, totals, 1.0))
    return (sample.cross(sample.x, sample.x, failed) - between) / totals.sum()


def is_regular(cov: Floats) -> bool:
    return _root_if_independent(cov) is not None


def check_events_vary(sample: Sample, matrix: Floats, names: Sequence[str]) -> None:
    """A direction in which all events agree makes a coefficient infinite."""
    cov = event_covariance(sample)
    if not is_regular(cov):
        column_spread = np.linalg.norm(np.linalg.inv(matrix), axis=1)
        involved = _involved(_first_dependence(cov) @ matrix * column_spread, names)
        raise NoEventsError(
            f"The events do not vary in {involved}: some group has no events, so a coefficient "
            "is infinite. Merge that group with another, or remove its rows or the column."
        )


def _root_if_independent(cov: Floats) -> Floats | None:
    try:
        root = np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return None
    return root if root.diagonal().min() ** 2 > _REDUNDANT else None


def _first_dependence(cov: Floats) -> Floats:
    """The combination without variance that involves the earliest columns."""
    size = next(k for k in range(1, len(cov) + 1) if not is_regular(cov[:k, :k]))
    direction = np.zeros(len(cov))
    direction[:size] = np.linalg.eigh(cov[:size, :size])[1][:, 0]
    return direction


def _involved(direction: Floats, names: Sequence[str]) -> str:
    return listed(np.array(names)[np.abs(direction) > 1e-5 * np.abs(direction).max()])
