"""Published figures, and dense evaluations of the papers' formulas on public data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aftsmooth as aft
from reference_models import diabetic, myeloma, nwtco, pbc, shared_csv, stanford, surgical


@pytest.mark.parametrize(
    ("model", "coef", "se"),
    [
        (myeloma, [-0.51258, 0.28441], [0.14114, 0.17828]),
        (stanford, [-0.02148, -0.03039], [0.01106, 0.15556]),
        (
            pbc,
            [-0.92188, -0.02589, 1.50979, -0.56495, -2.83455],
            [0.27753, 0.00592, 0.565, 0.06895, 0.9101],
        ),
        (diabetic, [0.99272, -0.00109, -0.2246], [0.20504, 0.00937, 0.08681]),
        (
            nwtco,
            [-2.77144, -0.13001, -1.34642, -1.32428, -2.21535],
            [0.21317, 0.03816, 0.29734, 0.29796, 0.32447],
        ),
    ],
)
def test_smoothed_gehan_matches_a_dense_evaluation(model, coef, se):
    fit = model(time_resolution=0)
    assert np.abs((fit.coef - coef) / se).max() < 0.01
    assert_allclose(fit.se, se, rtol=0.01)


@pytest.mark.parametrize(
    ("model", "n_clusters", "coef"),
    [
        (myeloma, 65, [-0.513951, 0.283472]),
        (pbc, 416, [-0.921687, -0.035639, 1.45368, -0.62546, -3.0895]),
        (diabetic, 197, [1.12001, -0.002022, -0.250618]),
    ],
)
def test_a_fixed_matrix_matches_aftgee(model, n_clusters, coef):
    assert_allclose(model(smooth=np.eye(len(coef)) / n_clusters).coef, coef, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "estimator", "coef", "tolerance"),
    [
        (myeloma, "gehan", [-0.532, 0.292], 5e-4),
        (stanford, "gehan", [-0.0211, -0.0265], 5e-5),
        (pbc, "gehan", [-0.9241, -0.0255, 1.4985, -0.5581, -2.7761], 5e-5),
        (myeloma, "logrank", [-0.5083, 0.2663], 5e-5),
        (myeloma, "buckley-james", [-0.5197, 0.2813], 5e-4),
        (stanford, "buckley-james", [-0.0148, -0.0028], 2e-4),
    ],
)
def test_classical_estimates_match_published_ones(model, estimator, coef, tolerance):
    assert_allclose(model(estimator=estimator, smooth=False).coef, coef, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("model", "options", "coef", "in_se"),
    [
        (myeloma, {"estimator": "logrank", "smooth": False}, [-0.505, 0.268], 0.05),
        (myeloma, {"estimator": "buckley-james"}, [-0.5176, 0.2632], 0.2),
        (myeloma, {"estimator": "buckley-james", "init": [3, -2]}, [-0.5176, 0.2632], 0.2),
        (myeloma, {"estimator": "buckley-james", "init": [0, 0]}, [-0.5176, 0.2632], 0.2),
        (
            pbc,
            {"estimator": "logrank", "smooth": False},
            [-0.7338, -0.0265, 1.6558, -0.5849, -1.9439],
            0.25,
        ),
    ],
)
def test_other_estimates_are_near_published_ones(model, options, coef, in_se):
    fit = model(**options)
    assert np.abs((fit.coef - coef) / fit.se).max() < in_se


def test_the_intercept_matches_rms():
    assert myeloma(estimator="buckley-james", smooth=False).intercept == pytest.approx(
        2.9453, abs=5e-4
    )


def test_median_regression_matches_quantreg():
    expected = [0.415114, 0.071062, 0.009808, 0.009743, 0.002993]
    assert_allclose(surgical().coef, expected, rtol=0, atol=5e-7)


MONTE_CARLO = aft.MonteCarlo(score_cov="plugin", n_draws=4000)
SV_NORMAL = aft.SampleVariance(n_draws=10_000)
SV_BERNOULLI = aft.SampleVariance(n_draws=10_000, perturbation="bernoulli")


@pytest.mark.parametrize(
    ("model", "estimator", "method", "se"),
    [
        (myeloma, "gehan", MONTE_CARLO, [0.142, 0.168]),
        (myeloma, "logrank", MONTE_CARLO, [0.173, 0.158]),
        (myeloma, "buckley-james", MONTE_CARLO, [0.122, 0.146]),
        (stanford, "gehan", MONTE_CARLO, [0.0090, 0.1565]),
        (stanford, "buckley-james", MONTE_CARLO, [0.0089, 0.1540]),
        (myeloma, "gehan", SV_NORMAL, [0.154, 0.183]),
        (myeloma, "logrank", SV_NORMAL, [0.162, 0.164]),
        (myeloma, "gehan", SV_BERNOULLI, [0.149, 0.176]),
        (myeloma, "logrank", SV_BERNOULLI, [0.161, 0.158]),
    ],
)
def test_standard_errors_match_published_ones(model, estimator, method, se):
    assert_allclose(
        model(estimator=estimator, smooth=False, variance=method, rng=0).se, se, rtol=0.1
    )


@pytest.mark.parametrize(
    ("estimator", "coef", "se"),
    [
        (
            "logrank",
            [-0.7173, -0.0266, 1.6157, -0.5773, -1.88],
            [0.2385, 0.0054, 0.4939, 0.0559, 0.562],
        ),
        (
            aft.FlemingHarrington(0.5, 0.5),
            [-0.5903, -0.0268, 1.5576, -0.5732, -1.4995],
            [0.2798, 0.0063, 0.4978, 0.0589, 0.628],
        ),
    ],
)
def test_importance_sampling_matches_tian_on_pbc(estimator, coef, se):
    method = aft.ImportanceSampling(score_cov="events")
    fit = pbc(estimator=estimator, smooth=False, variance=method, rng=0)
    assert np.abs((fit.coef - coef) / se).max() < 0.3
    assert_allclose(fit.se, se, rtol=0.15)


def test_importance_sampling_matches_tian_on_the_surgical_data():
    fit = surgical(variance="importance", rng=0, small_sample=False)
    coef, se = (
        [0.4146, 0.0735, 0.0096, 0.0098, 0.0029],
        np.array([0.0535, 0.0058, 0.0004, 0.0003, 0.0071]),
    )
    assert np.abs((fit.coef - coef) / se).max() < 0.3
    assert_allclose(fit.se, se, rtol=0.15)


def test_whole_months_give_the_estimate_before_rounding():
    data = shared_csv("whole-months")
    fit = aft.fit("Surv(months, status) ~ arm", data)
    assert_allclose([fit.coef[0], fit.se[0]], [0.099, 0.040], atol=5e-4)
    papers = aft.fit("Surv(months, status) ~ arm", data, time_resolution=0)
    assert papers.coef[0] == pytest.approx(0.063, abs=5e-4)
