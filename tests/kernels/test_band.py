import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import naive
from aftsmooth import FlemingHarrington, _core
from aftsmooth._estimators.catalogue import estimator_from
from aftsmooth._scores.pairs import Pairs
from aftsmooth._study.sample import Sample
from cases import assert_close, kernel_cases

ESTIMATORS = {
    "gehan": estimator_from("gehan"),
    **{powers: estimator_from(FlemingHarrington(*powers)) for powers in ((0, 0), (1, 0), (0.5, 2))},
    "buckley-james": estimator_from("buckley-james"),
}


def band_of(case, e=None, n_threads=2):
    return _core.Band(case.e if e is None else e, case.u, case.h2, case.bounds, 1e-11, n_threads)


def test_the_normal_functions_are_right_to_1e_9(build):
    z = np.r_[np.linspace(-9, 9, 400_001), -1e300, 1e300, -np.inf, np.inf]
    cdf, pdf = _core.normal(z)
    assert np.abs(cdf - special.ndtr(z)).max() < 1e-9
    assert np.abs(pdf - stats.norm.pdf(z.clip(-30, 30))).max() < 1e-9


def test_the_cut_off_has_its_stated_bound():
    assert special.ndtr(-_core.CUT) < 4.1e-11
    assert stats.norm.pdf(_core.CUT) < 2.7e-10


@pytest.mark.parametrize("by_strata", [False, True])
@given(case=kernel_cases(600))
def test_gehan_sums_equal_dense_ones(build, by_strata, case):
    K, G, r = naive.smoothed_matrices(case.e, case.u, case.h2, case.strata)
    pair_weight, gaps = (
        np.outer(case.weight * case.event, case.weight),
        case.x.T[:, None] - case.x.T,
    )
    rows = case.x, case.weight, case.event
    if by_strata:
        sums = _core.gehan_by_strata(case.e, case.u, case.h2, *rows, case.bounds, 1e-11, 2)
    else:
        sums = band_of(case).gehan(*rows)
    score, slope, objective, degree = sums
    assert_close(score, np.einsum("ij,ijk->k", pair_weight * K, gaps), 1e-8)
    assert_close(slope, np.einsum("ij,ijk,ijl->kl", pair_weight * G, gaps, gaps), 1e-8)
    assert_close(objective, np.sum(pair_weight * ((case.e - case.e[:, None]) * K + r**2 * G)), 1e-8)
    assert_close(degree, ((pair_weight + pair_weight.T) * G).sum(axis=1), 1e-8)


@pytest.mark.parametrize("tie", [0.0, 0.5, 1.0])
@given(case=kernel_cases(400))
def test_products_equal_dense_ones(build, tie, case):
    K, G, _ = naive.smoothed_matrices(case.e, case.u, case.h2, case.strata, tie)
    ahead, behind, near = band_of(case).products([case.x], [case.weight, case.e], [case.x], tie)
    assert_close(ahead, case.x @ K.T, 1e-8)
    assert_close(behind, np.array([case.weight, case.e]) @ K, 1e-8)
    assert_close(near, case.x @ G, 1e-8)


@pytest.mark.parametrize("name", ESTIMATORS, ids=str)
@settings(max_examples=15)
@given(case=kernel_cases(50))
def test_smoothed_scores_and_slopes_equal_dense_ones(name, case):
    e = case.e + 0.01 * np.sin(np.arange(len(case.e)))  # the largest residual has no tie

    def dense(shift):
        arguments = case.x, case.u, case.h2, case.event, case.weight, case.strata
        return naive.smoothed_score(name, e - shift @ case.x, *arguments)

    rows = Sample(case.x, e, case.event, case.weight, case.bounds, len(e), case.event.sum())
    sums = ESTIMATORS[name].smoothed_sums(Pairs(rows, e, case.u, case.h2))
    steps = 1e-7 * np.eye(len(case.x))
    assert_close(sums.score, dense(0 * steps[0]), 1e-7)
    assert_close(sums.slope.T, np.array([dense(d) - dense(-d) for d in steps]) / 2e-7, 1e-5)


@given(case=kernel_cases())
def test_smoothed_influence_terms_equal_dense_ones(case):
    rows = Sample(case.x, case.e, case.event, case.weight, case.bounds, len(case.e), 0)
    pairs = Pairs(rows, case.e, case.u, case.h2)
    lines = pairs.influence_lines(ESTIMATORS["gehan"].smoothed_risk_sets(pairs))
    K = naive.smoothed_matrices(case.e, case.u, case.h2, case.strata)[0]
    expected = naive.influence(K, K @ case.weight, case.x, case.event, case.weight)
    assert_close(lines[0] * case.x + lines[1:], expected, 1e-8)


def test_one_row_of_huge_leverage_does_not_widen_the_band():
    rng, n = np.random.default_rng(0), 20_000
    e, u = rng.standard_normal(n), 0.002 * rng.standard_normal((3, n))
    plain = _core.Band(e, u, np.zeros(n), np.array([0, n]), 0, 1).n_pairs
    u[:, 0] *= 1e6
    assert _core.Band(e, u, np.zeros(n), np.array([0, n]), 0, 1).n_pairs <= plain + n


@pytest.mark.parametrize("n_strata", [1, 150])
def test_many_tasks_give_the_same_bits_on_any_threads(build, n_strata):
    rng, n = np.random.default_rng(1), 6000
    x, e, weight = rng.standard_normal((4, n)), rng.standard_normal(n), rng.uniform(1, 2, n)
    event, bounds = (rng.random(n) < 0.6).astype(np.uint8), np.arange(0, n + 1, n // n_strata)
    bands = [_core.Band(e, 0.01 * x, np.zeros(n), bounds, 0, n_threads) for n_threads in (1, 2, 3)]
    results = [(*b.gehan(x, weight, event), *b.products([x], [e], [e], 1.0)) for b in bands]
    arrays = e, 0.01 * x, np.zeros(n), x, weight, event, bounds, 0
    results = [(*own, *_core.gehan_by_strata(*arrays, k + 1)) for k, own in enumerate(results)]
    assert_allclose(results[0][-3], results[0][1], rtol=1e-9)
    for other in results[1:]:
        for actual, expected in zip(other, results[0], strict=True):
            assert_array_equal(actual, expected)
    ahead, behind, _ = bands[0].products([weight], [weight * event], [], 1.0)
    assert_allclose(results[0][0], x @ (weight * (event * ahead[0] - behind[0])), rtol=1e-8)
