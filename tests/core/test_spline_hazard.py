"""The interval kernel against SciPy's spline and quadrature, and its slopes against differences."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from aftsmooth._families.interval.intervals import KernelRows
from aftsmooth._families.interval.splines import Splines


def naive_hazards(knots, values):
    spline = CubicSpline(knots, values, bc_type="natural")

    def log_hazard(e):
        inner = np.clip(e, knots[0], knots[-1])
        return spline(inner) + (e - inner) * spline(inner, 1)

    def cumulative(e):
        if e == np.inf:
            return np.inf
        ends = [-np.inf, *knots[knots < e], e]
        pieces = (quad(lambda t: np.exp(log_hazard(t)), *own)[0] for own in pairwise(ends))
        return 0.0 if e == -np.inf else sum(pieces)

    return log_hazard, cumulative


def case(n, k, n_strata=2, p=2):
    rng = np.random.default_rng(k)
    knots = np.linspace(-1.2, 1, k) + rng.uniform(-0.1, 0.1, (n_strata, k))
    values = knots - 0.3 * knots**2 + rng.uniform(-0.05, 0.05, knots.shape)
    kind, lower = rng.integers(0, 4, n), rng.normal(-0.3, 1.2, n)
    upper = np.choose(kind, [lower, lower + rng.uniform(0.01, 1.5, n), np.inf, lower])
    entry = np.where((rng.random(n) < 0.4) & (kind < 3), lower - rng.uniform(0, 1, n), -np.inf)
    x = rng.standard_normal((p, n))
    weight = np.where(rng.random(n) < 0.5, 1.0, rng.uniform(0.5, 2, n))
    bounds = np.linspace(0, n, n_strata + 1).astype(np.intp)
    lower = np.where(kind == 3, -np.inf, lower)
    return Splines(knots), values, KernelRows(x, x, None, entry, lower, upper, weight, bounds, 1.0)


def parts(sums, k, p):
    sizes = {"log": 1, "spline": k, "curvature": k * k, "score": p, "by_values": k * p}
    sizes |= {"by_theta": k * p, "slope": p * p, "squares": 1}
    return dict(zip(sizes, np.split(sums, np.cumsum([*sizes.values()])[:-1], axis=-1), strict=True))


@pytest.mark.parametrize("k", [2, 4, 7])
def test_the_likelihood_and_both_scores_equal_their_formulas(k):
    (splines, values, rows), theta = case(24, k, n_strata=1), np.array([0.2, -0.3])
    log_hazard, cumulative = naive_hazards(splines.knots[0], values[0])
    limits = np.array([rows.entry, rows.lower, rows.upper]) - theta @ rows.x
    entry, lower, upper = np.vectorize(cumulative)(limits)
    is_exact, is_open = rows.lower == rows.upper, rows.upper == np.inf
    with np.errstate(all="ignore"):
        chance = np.exp(-lower) - np.exp(-upper)
        likelihood = entry + np.where(is_exact, log_hazard(limits[1]) - lower, np.log(chance))
        mean = (np.exp(-lower) * (1 + lower) - np.exp(-upper) * (1 + upper)) / chance
    scores = {
        True: np.exp(-entry) - np.exp(-lower) - np.exp(-upper),
        False: np.where(is_open, lower, np.where(is_exact, lower, mean) - 1) - entry,
    }
    for is_prentice, terms in scores.items():
        found = parts(splines.kernel.sums(values, theta, rows, is_prentice, 1)[0], k, 2)
        assert_allclose(found["log"], rows.weight @ likelihood, rtol=1e-5)
        assert_allclose(found["score"], rows.x @ (rows.weight * terms), atol=1e-4)
        assert_allclose(found["squares"], rows.weight @ terms**2, rtol=1e-4)


@pytest.mark.parametrize("is_prentice", [True, False])
@pytest.mark.parametrize("k", [2, 3, 6])
def test_the_slopes_equal_differences(k, is_prentice, build):
    (splines, values, rows), theta, h = case(300, k), np.array([0.2, -0.3]), 1e-5

    def at(values, theta):
        return parts(splines.kernel.sums(values, theta, rows, is_prentice, 1), k, 2)

    def slopes(name, steps):
        pairs = [(at(values + a, theta + b), at(values - a, theta - b)) for a, b in steps]
        return np.stack([(up[name] - down[name]) / (2 * h) for up, down in pairs], axis=-1)

    found, in_values, in_theta = (
        at(values, theta),
        [(own, 0) for own in h * np.eye(k)],
        [(0, own) for own in h * np.eye(2)],
    )
    for name, expected in {
        "spline": slopes("log", in_values),
        "curvature": slopes("spline", in_values),
        "by_values": slopes("score", in_values).transpose(0, 2, 1),
        "by_theta": slopes("spline", in_theta),
        "slope": slopes("score", in_theta),
    }.items():
        assert_allclose(
            found[name], expected.reshape(2, -1), atol=1e-4 * np.abs(expected).max(), err_msg=name
        )


def test_threads_change_no_bit():
    (splines, values, rows), theta = case(9000, 5), np.array([0.2, -0.3])
    assert_array_equal(*(splines.kernel.sums(values, theta, rows, True, k) for k in (1, 3)))
