import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import naive
from aftsmooth import FlemingHarrington, _core
from aftsmooth._design.sample import Sample
from aftsmooth._families.rank.estimators.catalogue import estimator_from
from aftsmooth._families.rank.scores.pairs import Pairs
from aftsmooth._families.rank.scores.smoothed import SmoothedScore
from cases import assert_close, kernel_cases

ESTIMATORS = {
    "gehan": estimator_from("gehan"),
    **{powers: estimator_from(FlemingHarrington(*powers)) for powers in ((0, 0), (1, 0), (0.5, 2))},
    "buckley-james": estimator_from("buckley-james"),
}


KINDS = pytest.mark.parametrize("kind", [_core.Band, _core.EventBand])


def band_of(case, kind=_core.Band, e=None):
    e = case.e if e is None else e
    return kind(e, case.u, case.h2, case.event, case.weight, case.bounds, 1e-11, 2)


def dense_matrices(case, tie=1.0):
    """With the kernels' phi, which is tested below: a tiny r would magnify its stated error."""

    def density(z):
        return _core.normal(z.ravel())[1].reshape(z.shape)

    return naive.smoothed_matrices(case.e, case.u, case.h2, case.strata, tie, density)


def test_the_normal_functions_are_right_to_1e_9(build):
    z = np.r_[np.linspace(-9, 9, 400_001), -1e300, 1e300, -np.inf, np.inf]
    cdf, pdf = _core.normal(z)
    assert np.abs(cdf - special.ndtr(z)).max() < 1e-9
    assert np.abs(pdf - stats.norm.pdf(z.clip(-30, 30))).max() < 1e-9


def test_the_cut_off_has_its_stated_bound():
    assert special.ndtr(-_core.CUT) < 4.1e-11
    assert stats.norm.pdf(_core.CUT) < 2.7e-10


@KINDS
@given(case=kernel_cases(600))
def test_gehan_sums_equal_dense_ones(build, kind, case):
    K, G, r = dense_matrices(case)
    pair_weight, gaps = (
        np.outer(case.weight * case.event, case.weight),
        case.x.T[:, None] - case.x.T,
    )
    score, slope, objective, degree = band_of(case, kind).gehan(case.x)
    assert_close(score, np.einsum("ij,ijk->k", pair_weight * K, gaps), 1e-8)
    assert_close(slope, np.einsum("ij,ijk,ijl->kl", pair_weight * G, gaps, gaps), 1e-9)
    assert_close(objective, np.sum(pair_weight * ((case.e - case.e[:, None]) * K + r**2 * G)), 1e-8)
    assert_close(degree, ((pair_weight + pair_weight.T) * G).sum(axis=1), 1e-9)


@pytest.mark.parametrize("tie", [0.0, 0.5, 1.0])
@given(case=kernel_cases(400))
def test_products_equal_dense_ones(build, tie, case):
    K, G, _ = dense_matrices(case, tie)
    ahead, behind, near = band_of(case).products([case.x], [case.weight, case.e], [case.x], tie)
    assert_close(ahead, case.x @ K.T, 1e-8)
    assert_close(behind, np.array([case.weight, case.e]) @ K, 1e-8)
    assert_close(near, case.x @ G, 1e-9)


@pytest.mark.parametrize("tie", [0.0, 0.5, 1.0])
@given(case=kernel_cases(600))
def test_products_that_involve_events_equal_dense_ones(build, tie, case):
    K, G, _ = dense_matrices(case, tie)
    band, events = band_of(case, _core.EventBand), case.event > 0
    for flow, v, wanted in (
        (_core.Flow.TO_EVENTS, case.x, events),
        (_core.Flow.FROM_EVENTS, case.x * events, slice(None)),
        (_core.Flow.AMONG_EVENTS, case.x * events, events),
    ):
        products = band.products([v], [v[0]], [v], tie, flow)
        for actual, expected in zip(products, (v @ K.T, v[:1] @ K, v @ G), strict=True):
            assert_close(actual[:, wanted], expected[:, wanted], 1e-8)


@given(case=kernel_cases(600))
def test_gehan_sums_by_strata_equal_the_bands(build, case):
    sample = Sample(case.x, case.e, case.event, case.weight, case.bounds, 0, 0, case.h2)
    smoothed, p = SmoothedScore(sample, ESTIMATORS["gehan"], "pairs"), len(case.x)
    band = _core.Band(case.e, case.x / 8, case.h2, case.event, case.weight, case.bounds, 1e-11, 2)
    for actual, expected in zip(
        smoothed.sums(np.zeros(p), np.eye(p) / 64), band.gehan(case.x), strict=False
    ):
        assert_close(actual, expected, 1e-8)


@KINDS
@pytest.mark.parametrize("name", ESTIMATORS, ids=str)
@settings(max_examples=15)
@given(case=kernel_cases(50))
def test_smoothed_scores_and_slopes_equal_dense_ones(kind, name, case):
    e = case.e + 0.01 * np.sin(np.arange(len(case.e)))  # the largest residual has no tie

    def dense(shift):
        arguments = case.x, case.u, case.h2, case.event, case.weight, case.strata
        return naive.smoothed_score(name, e - shift @ case.x, *arguments)

    rows = Sample(case.x, e, case.event, case.weight, case.bounds, len(e), case.event.sum())
    band = band_of(case, kind, e)
    sums = (
        band.gehan(case.x)
        if name == "gehan"
        else ESTIMATORS[name].smoothed_sums(Pairs(rows, e, band))
    )
    steps = 1e-7 * np.eye(len(case.x))
    assert_close(sums[0], dense(0 * steps[0]), 1e-7)
    assert_close(sums[1].T, np.array([dense(d) - dense(-d) for d in steps]) / 2e-7, 1e-5)


@KINDS
@given(case=kernel_cases())
def test_smoothed_influence_terms_equal_dense_ones(kind, case):
    rows = Sample(case.x, case.e, case.event, case.weight, case.bounds, len(case.e), 0)
    pairs = Pairs(rows, case.e, band_of(case, kind))
    lines = pairs.influence_lines(ESTIMATORS["gehan"].smoothed_risk_sets(pairs))
    K = naive.smoothed_matrices(case.e, case.u, case.h2, case.strata)[0]
    expected = naive.influence(K, K @ case.weight, case.x, case.event, case.weight)
    assert_close(lines[0] * case.x + lines[1:], expected, 1e-8)


def test_one_row_of_huge_leverage_does_not_widen_the_band():
    rng, n = np.random.default_rng(0), 20_000
    e, u = rng.standard_normal(n), 0.002 * rng.standard_normal((3, n))
    rows = np.ones(n, np.uint8), np.ones(n), np.array([0, n])
    plain = _core.Band(e, u, np.zeros(n), *rows, 0, 1).n_pairs
    u[:, 0] *= 1e6
    assert _core.Band(e, u, np.zeros(n), *rows, 0, 1).n_pairs <= plain + n


@KINDS
@pytest.mark.parametrize("n_strata", [1, 150])
def test_many_tasks_give_the_same_bits_on_any_threads(build, kind, n_strata):
    rng, n = np.random.default_rng(1), 6000
    x, e, weight = rng.standard_normal((4, n)), rng.standard_normal(n), rng.uniform(1, 2, n)
    event, bounds = (rng.random(n) < 0.6).astype(np.uint8), np.arange(0, n + 1, n // n_strata)
    results = []
    for n_threads in (1, 2, 3):
        band = kind(e, 0.01 * x, np.zeros(n), event, weight, bounds, 0, n_threads)
        ahead = band.products([weight], [], [e], 1.0, _core.Flow.TO_EVENTS)
        behind = band.products([], [weight * event], [], 1.0, _core.Flow.FROM_EVENTS)[1]
        results.append((*band.gehan(x), *ahead, behind))
    for other in results[1:]:
        for actual, expected in zip(other, results[0], strict=True):
            assert_array_equal(actual, expected)
    assert_allclose(results[0][0], x @ (weight * (event * ahead[0][0] - behind[0])), rtol=1e-8)
