import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import naive
from aftsmooth import FlemingHarrington, _core
from aftsmooth._design.sample import Sample
from aftsmooth._families.rank.estimators.catalogue import estimator_from
from aftsmooth._families.rank.scores.routing import route_for
from aftsmooth._families.rank.scores.smoothed import SmoothedScore
from cases import assert_close, kernel_cases

ESTIMATORS = {
    "gehan": estimator_from("gehan"),
    **{powers: estimator_from(FlemingHarrington(*powers)) for powers in ((0, 0), (1, 0), (0.5, 2))},
    "buckley-james": estimator_from("buckley-james"),
}
STEP, NEAR, SPREAD = range(3)


def pairs_of(case, is_single=False, parts_events=False):
    pairs = _core.Pairs(is_single, parts_events, 2)
    return pairs.place(case.e, case.u, case.h2, case.x, case, 1e-11)


def score_of(sample, estimator, is_single=False):
    route = route_for(sample, estimator, "pairs")._replace(is_single=is_single)
    return SmoothedScore(sample, estimator, route)


def sample_of(case, e):
    return Sample(case.x, e, case.event, case.weight, case.bounds, len(e), 0, case.h2)


@pytest.mark.parametrize(("is_single", "error"), [(False, 1e-9), (True, 2e-6)])
def test_the_normal_functions_have_their_stated_errors(build, is_single, error):
    z = np.r_[np.linspace(-9, 9, 400_001), -1e30, 1e30, -np.inf, np.inf]
    cdf, pdf = _core.normal(z, is_single)
    assert np.abs(cdf - special.ndtr(z)).max() < error
    assert np.abs(pdf - stats.norm.pdf(z.clip(-30, 30))).max() < error


def test_the_cut_off_has_its_stated_bound():
    assert special.ndtr(-_core.CUT) < 4.1e-11
    assert stats.norm.pdf(_core.CUT) < 2.7e-10


@pytest.mark.parametrize("parts_events", [False, True])
@pytest.mark.parametrize(("sign", "tie"), [(1, 1.0), (-1, 0.0), (-1, 0.5)])
@given(case=kernel_cases(600))
def test_pulls_and_pushes_equal_dense_sums(build, parts_events, sign, tie, case):
    def density(z):  # the kernels' own, since a tiny r would magnify its stated error
        return _core.normal(z.ravel())[1].reshape(z.shape)

    K, G, r = naive.smoothed_matrices(sign * case.e, case.u, case.h2, case.strata, tie, density)
    pairs, columns = pairs_of(case, False, parts_events), np.vstack([np.ones(len(K)), case.x])
    for kind, dense in ((STEP, K), (NEAR, G), (SPREAD, r**2 * G)):
        pulled, pushed = pairs.sums(kind, sign, tie)
        assert_close(pulled, (columns * case.weight) @ dense.T * case.event, 1e-8)
        if kind != SPREAD:
            assert_close(pushed, (case.weight * case.event) @ dense, 1e-8)


@given(case=kernel_cases(300))
def test_a_rescaled_arrangement_equals_a_new_one(build, case):
    wider = _core.Pairs(False, False, 1).place(case.e, 2 * case.u, case.h2, case.x, case, 1e-11)
    for kind in (STEP, NEAR):
        found = zip(pairs_of(case).sums(kind, 1, 1, 4.0), wider.sums(kind, 1, 1), strict=True)
        for actual, expected in found:
            assert_close(actual, expected, 1e-8)


@pytest.mark.parametrize("name", ESTIMATORS, ids=str)
@pytest.mark.parametrize("spread", [1e-2, 1e-6])
def test_single_precision_is_good_to_its_bound(build, name, spread):
    """With repeated rows, whose distance must be zero, and bandwidths far below the residuals."""
    rng, n = np.random.default_rng(0), 1500
    x, e = rng.standard_normal((7, n)), rng.standard_normal(n) + 30
    x[:, ::2], e[::4] = x[:, 1::2], e[1::4]
    event = (rng.random(n) < 0.6).astype(np.uint8)
    sample = Sample(x, e, event, np.ones(n), np.array([0, 700, n]), n, int(event.sum()))
    single, double = (
        score_of(sample, ESTIMATORS[name], is_single).sums(np.zeros(7), spread * np.eye(7))
        for is_single in (True, False)
    )
    in_ses = np.linalg.solve(double[1], single[0] - double[0]) * n**0.5
    assert np.abs(in_ses).max() < 1e-4
    assert_close(single[1], double[1], 1e-4)


@given(case=kernel_cases(600))
def test_gehans_objective_equals_the_dense_one(build, case):
    K, G, r = naive.smoothed_matrices(case.e, case.x / 8, case.h2, case.strata)
    p, weights = len(case.x), np.outer(case.weight * case.event, case.weight)
    found = score_of(sample_of(case, case.e), ESTIMATORS["gehan"]).sums(np.zeros(p), np.eye(p) / 64)
    assert_close(found[2], np.sum(weights * ((case.e - case.e[:, None]) * K + r**2 * G)), 1e-8)


@pytest.mark.parametrize("name", ESTIMATORS, ids=str)
@settings(max_examples=25)
@given(case=kernel_cases(50))
def test_smoothed_scores_and_slopes_equal_dense_ones(name, case):
    e = case.e + 0.01 * np.sin(np.arange(len(case.e)))  # the largest residual has no tie

    def dense(shift):
        arguments = case.x, case.x / 8, case.h2, case.event, case.weight, case.strata
        return naive.smoothed_score(name, e - shift @ case.x, *arguments)

    smoothed, identity = score_of(sample_of(case, e), ESTIMATORS[name]), np.eye(len(case.x))
    score, slope, _ = smoothed.sums(0 * identity[0], identity / 64)
    assert_close(score, dense(0 * identity[0]), 1e-7)
    assert_close(smoothed.score_at(0 * identity[0], identity / 64), score, 1e-9)
    assert_close(slope.T, np.array([dense(d) - dense(-d) for d in 1e-7 * identity]) / 2e-7, 1e-5)


@given(case=kernel_cases())
def test_smoothed_influence_terms_equal_dense_ones(case):
    p, h2 = len(case.x), case.h2 + 1e-4
    sample = Sample(case.x, case.e, case.event, case.weight, case.bounds, len(h2), 0, h2)
    smoothed = score_of(sample, ESTIMATORS["gehan"])
    smoothed.stand_at(np.zeros(p), np.eye(p) / 64)
    K = naive.smoothed_matrices(case.e, case.x / 8, h2, case.strata)[0]
    expected = naive.influence(K, K @ case.weight, case.x, case.event, case.weight)
    assert_close(smoothed.influence(), expected, 1e-8)


@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("n_strata", [1, 150])
def test_many_tasks_give_the_same_bits_on_any_threads(build, is_single, n_strata):
    rng, n = np.random.default_rng(1), 6000
    x, e, weight = rng.standard_normal((4, n)), rng.standard_normal(n), rng.uniform(1, 2, n)
    event, bounds = (rng.random(n) < 0.6).astype(np.uint8), np.arange(0, n + 1, n // n_strata)
    rows, results = Sample(x, e, event, weight, bounds, n, 0), []
    for n_threads in (1, 2, 3):
        pairs = _core.Pairs(is_single, True, n_threads).place(e, 0.01 * x, None, x, rows, 0)
        results.append((*pairs.sums(STEP, 1, 1), *pairs.sums(NEAR, 1, 1)))
    for other in results[1:]:
        for actual, expected in zip(other, results[0], strict=True):
            assert_array_equal(actual, expected)
    pulled, pushed = results[0][:2]
    assert_allclose((weight * pulled[0]).sum(), weight @ pushed, rtol=1e-5)
