"""How sure a curve of residuals is, through its own steps and through the coefficients.

With H = -log S, a row's error is sum_g eta_g + (drift - hazard z)' sum_g phi_g. Here eta and phi
are a unit's influence on H and on the coefficients, which are scaled to unit covariance. All is
tabulated at a few dozen of the curve's knots, and is interpolated between them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.linalg import inverse_or_nan
from .._core.types import Floats, Indices
from .._estimation.covariance import Covariance
from .._estimation.regression import Regression
from .kaplan_meier import KaplanMeier
from .residuals import Residuals

_EVEN_NODES, _TAIL_RATIO = 32, 1.5  # the variance changes fastest at the two ends
_LEAST_WINDOW, _WINDOW_POWER = 5, 0.7  # knots on each side, for the hazard
LEAST_EVENTS = 4  # distinct ones, in a stratum


class VarianceTable(NamedTuple):
    """One stratum's nodes, which count the knots that are passed."""

    nodes: Indices
    greenwood: Floats  # the variance of H if rows were independent and equal in weight
    cov: Floats | None  # its covariance between nodes, where they are not
    hazard: Floats
    drift: Floats  # (nodes, p): H's slope in the coefficients, for a row at the centre
    cross: Floats  # (nodes, p): its covariance with them
    at_risk: Floats  # for the next knot
    centre: Floats


class Uncertainty(NamedTuple):
    scaling: Floats  # z = (x - centre) @ scaling
    df: float
    table: Callable[[int], VarianceTable | None]  # by stratum; None with too few events


def _power(cov: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(cov)
    is_kept = values > 1e-12 * values[-1]
    return (vectors[:, is_kept] * values[is_kept] ** exponent) @ vectors[:, is_kept].T


def uncertainty_of(
    equation: Regression, residuals: Residuals, covariance: Covariance
) -> Uncertainty:
    terms = -inverse_or_nan(equation.pilot().slope) @ equation.influence_terms
    if not np.isfinite(terms).all():
        raise InputError("This fit's score is flat at the estimate, so there are no intervals.")
    units, root = equation.design.by_row.units, _power(covariance.cov, 0.5)
    df = np.inf if covariance.df is None else float(np.median(covariance.df))
    df = min(df, max(equation.sample.n_events - len(root), 1))
    df = df if units.cluster is None else min(df, units.n_units - 1)
    table = cache(_Tabulator(equation, residuals, root, terms).table)
    return Uncertainty(scaling=equation.design.to_user @ root, df=df, table=table)


def _nodes(last: int) -> Indices:
    step = last / _EVEN_NODES
    tail = _TAIL_RATIO ** np.arange(np.log(max(2 * step, 2)) / np.log(_TAIL_RATIO))
    nodes = np.r_[step * np.arange(_EVEN_NODES + 1), tail, last - tail]
    return np.unique(np.round(nodes)).astype(np.intp)


def _windows(nodes: Indices) -> tuple[Indices, Indices]:
    last = nodes[-1]
    reach = np.minimum(np.minimum(nodes, last - nodes), int(last**_WINDOW_POWER))
    reach = np.maximum(reach, _LEAST_WINDOW)
    return np.maximum(nodes - reach, 1), np.minimum(nodes + reach, last)


def _hazard(curve: KaplanMeier, nodes: Indices) -> Floats:
    """From the local slope of log H, which is a constant for Weibull's distribution."""
    (low, high), total = _windows(nodes), -np.log(curve.survival[: nodes[-1] + 1])
    rise = np.log(total[high] / total[low])
    return total[nodes] * rise / (curve.knots[high - 1] - curve.knots[low - 1])


def _sums(values: Floats, position: Indices, size: int) -> Floats:
    """(size, p) sums of the (p, n) values."""
    return np.column_stack([np.bincount(position, own, size) for own in values])


def _beyond(sums: Floats) -> Floats:
    return np.cumsum(sums[::-1], axis=0)[::-1] - sums


class _Tabulator:
    def __init__(
        self, equation: Regression, residuals: Residuals, root: Floats, terms: Floats
    ) -> None:
        """`terms` are the rows' influence on theta."""
        self._residuals, self._root = residuals, root
        self._design, self._sample, self._terms = equation.design, equation.sample, terms

    @cached_property
    def _z(self) -> Floats:
        """How fast each residual falls with the scaled coefficients."""
        z = self._sample.x
        if self._sample.history is not None:
            self._sample.ages(self._residuals.theta, z := np.empty_like(z))
        return self._design.y_spread * self._root @ z

    @cached_property
    def _phi(self) -> Floats:
        """For each of the sample's rows, its weight times its unit's phi."""
        units, n_threads = self._design.units, self._sample.n_threads
        terms = _power(units.covariance(self._terms, n_threads), -0.5) @ self._terms
        if units.cluster is None:
            return terms * units.square_weight
        sums = units.sums(terms, n_threads)
        return np.array([units.by_sample_row(units.weight * own[units.cluster]) for own in sums])

    def table(self, stratum: int) -> VarianceTable | None:
        sample, curve = self._sample, self._residuals.curves[stratum]
        rows, size = slice(*sample.bounds[stratum : stratum + 2]), len(curve.knots) + 2
        knot, weight = curve.knots_passed(self._residuals.raw[rows]), sample.weight[rows]
        event = sample.event[rows]
        failed, leaving = (np.bincount(knot, own, size) for own in (weight * event, weight))
        last = int(np.flatnonzero(np.r_[1, failed[1:-1] * curve.survival[1:]])[-1])
        if last < LEAST_EVENTS:
            return None
        nodes, at_risk = _nodes(last), np.maximum(_beyond(leaving) + leaving, 1e-300)
        cell, n_cells = nodes.searchsorted(knot), len(nodes) + 1

        # Greenwood divides by those who are left. With entries there may be none.
        left = at_risk - failed
        inverse = 1 / np.where(left > 1e-9 * at_risk, left, at_risk)
        greenwood = np.cumsum(failed * inverse / at_risk)
        final = event * inverse[knot] - greenwood[knot]  # a row's eta, from its own residual on
        phi, greenwood = self._phi[:, rows], greenwood[nodes]
        cross = np.cumsum(_sums(phi * final, cell, n_cells), axis=0)[:-1]
        cross -= greenwood[:, None] * _beyond(_sums(phi, cell, n_cells))[:-1]

        hazard, z = _hazard(curve, nodes), self._z[:, rows]
        mean = self._means_at_risk(z, rows, knot, nodes, at_risk)
        # Events move across the node, and censored rows and entries change the risk sets.
        moved = weight * (1 - event) * np.interp(knot, nodes, hazard)
        moved /= np.maximum(at_risk[knot], at_risk[knot + 1])
        centred = z - np.array([np.interp(knot, nodes, own) for own in mean.T])
        drift = np.cumsum(_sums(centred * moved, cell, n_cells), axis=0)[:-1]
        return VarianceTable(
            nodes=nodes,
            greenwood=greenwood,
            cov=self._cov(rows, final, cell, greenwood),
            hazard=hazard,
            drift=drift + hazard[:, None] * mean,
            cross=cross,
            at_risk=at_risk[nodes + 1],
            centre=self._design.x_centres[:, stratum],
        )

    def _means_at_risk(
        self, z: Floats, rows: slice, knot: Indices, nodes: Indices, at_risk: Floats
    ) -> Floats:
        weight, size = self._sample.weight[rows], len(at_risk)
        if self._sample.history is None:
            sums, at = _sums(z * weight, knot, size), np.maximum(nodes, 1)
            return _beyond(sums)[at - 1] / at_risk[at, None]
        # A row's z changes between its two points, so the nearby events must stand for the rest.
        failed, (low, high) = weight * self._sample.event[rows], _windows(nodes)
        sums = np.cumsum(_sums(np.vstack([failed, z * failed]), knot, size), axis=0)
        near = sums[high] - sums[low - 1]
        return near[:, 1:] / near[:, :1]

    @cached_property
    def _entries(self) -> tuple[Indices, Indices]:
        """The order of the units' entries by the sample's rows, and those rows."""
        units = self._design.units
        rows = np.arange(len(units.weight)) if units.rows is None else units.rows
        order = np.argsort(rows, kind="stable")
        return order, rows[order]

    def _cov(self, rows: slice, final: Floats, cell: Indices, greenwood: Floats) -> Floats | None:
        from scipy.sparse import csr_array

        units, (order, sorted_rows) = self._design.units, self._entries
        if units.are_plain_rows:
            return None
        own = slice(*sorted_rows.searchsorted([rows.start, rows.stop]))
        entry, row, size = order[own], sorted_rows[own] - rows.start, len(greenwood) + 1
        unit = entry if units.cluster is None else units.cluster[entry]
        weight = units.weight[entry] / (1.0 if units.sizes is None else np.sqrt(units.sizes[entry]))
        # A unit's eta is a fixed map of its sums in each cell, of which few are not zero.
        places = (
            np.tile(np.unique(unit, return_inverse=True)[1], 2),
            np.r_[cell[row], size + cell[row]],
        )
        sums = csr_array((np.r_[weight * final[row], weight], places), (len(unit), 2 * size))
        is_passed = np.tri(size - 1, size)
        to_eta = np.hstack([is_passed, (is_passed - 1) * greenwood[:, None]])
        return to_eta @ (sums.T @ sums).toarray() @ to_eta.T * units.n_units / (units.n_units - 1)
