"""The smoothed scores, written in products with the band's matrices K and G = phi / r.

A sum K v moves with the coefficients as x_i (G v)_i - (G (v x))_i, and K' v as minus that. Every
slope below follows from this and the chain rule.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._core import Band
from .._data.sample import Sample
from .._types import Floats
from .estimators import Estimator


class Sums(NamedTuple):
    score: Floats
    slope: Floats
    objective: float | None  # only Gehan's score is a gradient
    own: Floats  # the slope's coefficient of x_i x_i' that comes from row i's own residual


class RiskSets(NamedTuple):
    at_risk: Floats
    mean: Floats  # (p, n)
    psi: Floats


def smoothing_root(smoothing: Floats) -> Floats:
    """The lower triangular matrix with root' root = smoothing, so that u = root x."""
    return np.linalg.cholesky(smoothing[::-1, ::-1])[::-1, ::-1].T.copy()


def smoothed_sums(band: Band, rows: Sample, e: Floats, estimator: Estimator) -> Sums:
    if estimator.is_gehan:
        return Sums(*band.gehan(rows.x, rows.weight, rows.event))
    if estimator.is_buckley_james:
        return _buckley_james(band, rows, e)
    return _weighted_logrank(band, rows, estimator)


def _weighted_logrank(band: Band, rows: Sample, estimator: Estimator) -> Sums:
    x, failed = rows.x, rows.weight * rows.event
    weighted = [rows.weight, rows.weight * x]
    ahead, _, near = band.products(weighted, [], weighted, 1.0)
    at_risk = ahead[0]
    mean, d_at_risk = ahead[1:] / at_risk, x * near[0] - near[1:]
    centred, hazard = x - mean, failed / at_risk
    slope, own, psi = np.zeros((len(x), len(x))), np.zeros(len(hazard)), np.ones(len(hazard))
    if not estimator.is_logrank:
        cumulative, d_cumulative, rate = _cumulative_hazard(
            band, x, hazard, -hazard / at_risk * d_at_risk, tie=0.0
        )
        psi = estimator.psi(np.exp(-cumulative))
        nudge = 1e-5 * cumulative + 1e-9
        before = estimator.psi(np.exp(-np.maximum(cumulative - nudge, 0.0)))
        after = estimator.psi(np.exp(-cumulative - nudge))
        d_psi = failed * (after - before) / (nudge + np.minimum(nudge, cumulative))
        slope, own = rows.cross(centred, d_cumulative, d_psi), -d_psi * rate
    step = psi * hazard
    pushed = rows.weight * band.products([], [], [step], 1.0)[2][0]
    slope += rows.cross(mean, d_at_risk, step) - rows.cross(near[1:], x, step)
    slope += rows.cross(x, x, pushed)
    return Sums(rows.total(centred, failed * psi), slope, None, own + pushed)


def _cumulative_hazard(
    band: Band, x: Floats, hazard: Floats, d_hazard: Floats, tie: float
) -> tuple[Floats, Floats, Floats]:
    """The smoothed Nelson-Aalen sum at each row, its slope, and its rate in the row's residual."""
    _, behind, near = band.products([], [hazard, d_hazard], [hazard, hazard * x], tie)
    return np.maximum(behind[0], 0.0), behind[1:] - x * near[0] + near[1:], near[0]


class _Tail(NamedTuple):
    """The mass that the smoothed curve leaves, put on each stratum's largest residual."""

    mass: Floats
    row: np.ndarray


def _tail(rows: Sample, e: Floats, hazard: Floats) -> _Tail:
    starts, sizes = rows.bounds[:-1], np.diff(rows.bounds)
    is_top = e == np.repeat(np.maximum.reduceat(e, starts), sizes)
    top = np.maximum.reduceat(np.where(is_top, np.arange(len(e)), 0), starts)
    mass = np.exp(-np.add.reduceat(hazard, starts))
    return _Tail(np.repeat(mass, sizes), np.repeat(top, sizes))


def _buckley_james(band: Band, rows: Sample, e: Floats) -> Sums:
    x, weight, p = rows.x, rows.weight, len(rows.x)
    failed = weight * rows.event
    ahead, _, near = band.products([weight], [], [weight, weight * x], 1.0)
    hazard = failed / ahead[0]
    d_hazard = hazard / ahead[0] * (near[1:] - x * near[0])
    cumulative, d_cumulative, _ = _cumulative_hazard(band, x, hazard, d_hazard, tie=0.5)
    survival = np.exp(-cumulative)
    mass, d_mass = hazard * survival, survival * (d_hazard - hazard * d_cumulative)
    mass_x = mass * x
    ahead, _, near = band.products(
        [mass, d_mass, mass * e, d_mass * e - mass_x], [], [mass, mass_x, mass * e, mass_x * e], 0.0
    )
    tail = _tail(rows, e, hazard)
    d_total = np.add.reduceat(d_hazard, rows.bounds[:-1], axis=1).repeat(np.diff(rows.bounds), 1)
    beyond = ahead[0] + tail.mass
    imputed = (ahead[p + 1] + tail.mass * e[tail.row]) / beyond
    # Rows 0..p of each product belong to the mass, and the rest to mass * e.
    ahead, near = (sums[p + 1 :] - imputed * sums[: p + 1] for sums in (ahead, near))
    d_tail = tail.mass * ((imputed - e[tail.row]) * d_total - x.take(tail.row, axis=1))
    d_imputed = ahead[1:] + x * near[0] - near[1:] + d_tail
    censored = (weight - failed) / beyond
    # A resample's x is no longer centred under its weights.
    sums, totals = (np.add.reduceat(v, rows.bounds[:-1], axis=-1) for v in (weight * x, weight))
    centred = x - (sums / totals).repeat(np.diff(rows.bounds), 1)
    score = -rows.total(centred, np.where(rows.event, e, imputed) * weight)
    slope = rows.cross(centred, x, failed) - rows.cross(centred, d_imputed, censored)
    return Sums(score, slope, None, failed - censored * near[0])


def smoothed_risk_sets(band: Band, rows: Sample, e: Floats, estimator: Estimator) -> RiskSets:
    ahead = band.products([rows.weight, rows.weight * rows.x], [], [], 1.0)[0]
    at_risk = psi = ahead[0]
    hazard = rows.weight * rows.event / at_risk
    if estimator.is_buckley_james:
        mass = hazard * np.exp(-band.products([], [hazard], [], 0.5)[1][0])
        beyond, moment = band.products([mass, mass * e], [], [], 0.0)[0]
        tail = _tail(rows, e, hazard)
        psi = (moment + tail.mass * e[tail.row]) / (beyond + tail.mass) - e
    elif estimator.is_logrank:
        psi = np.ones(len(e))
    elif not estimator.is_gehan:
        psi = estimator.psi(np.exp(-np.maximum(band.products([], [hazard], [], 0.0)[1][0], 0.0)))
    return RiskSets(at_risk, ahead[1:] / at_risk, psi)


def smoothed_influence(band: Band, rows: Sample, risk: RiskSets) -> Floats:
    """Each row's influence term as slope * x + intercept: the slope, then p intercepts."""
    jump = rows.event * risk.psi
    step = rows.weight * jump / risk.at_risk
    passed = band.products([], [step, step * risk.mean], [], 1.0)[1]
    passed[0] = jump - passed[0]
    passed[1:] -= jump * risk.mean
    return passed
