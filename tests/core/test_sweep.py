import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import naive
from aftsmooth import _core
from aftsmooth._core import Weighting
from aftsmooth._families.rank.estimators.gehan import GEHAN
from cases import assert_close, kernel_cases

SCHEMES = {
    "gehan": (Weighting.GEHAN, 0, 0, 0),
    (0, 0): (Weighting.SURVIVAL_POWERS, 0, 0, 0),
    (1, 0): (Weighting.SURVIVAL_POWERS, 1, 0, 0),
    (0.5, 1.5): (Weighting.SURVIVAL_POWERS, 0.5, 1.5, 0),
    "buckley-james": (Weighting.MEAN_LIFE, 0, 0, 0),
}


def test_a_tiny_tied_case_worked_by_hand():
    e, event = np.array([2.0, 1, 3, 2, 2]), np.array([1, 1, 0, 0, 1], np.uint8)
    arguments = e, event, np.ones(5), np.array([0, 5])
    at_risk, _, gehan = _core.sweep_rows(*arguments, SCHEMES["gehan"], None, 0)
    assert_array_equal(at_risk, [4, 5, 1, 4, 4])
    assert_array_equal(gehan, [4 - 3, 5 - 1, -3, -3, 4 - 3])
    _, survival, _ = _core.sweep_rows(*arguments, SCHEMES[1, 0], None, 0)
    assert_allclose(survival, [0.8, 1, 0.4, 0.8, 0.8])
    # The masses are 0.2, 0.4 and 0.4 on 1, 2 and 3, with mean 2.2; a censored 2 becomes 3.
    _, _, centred = _core.sweep_rows(*arguments, SCHEMES["buckley-james"], None, 0)
    assert_allclose(2.2 - centred, [2, 1, 3, 3, 2])


@pytest.mark.parametrize("name", SCHEMES, ids=str)
@given(case=kernel_cases(40))
def test_scores_equal_dense_ones(build, name, case):
    points = np.outer([0, 0.5, -1], np.ones(len(case.x)))
    arguments = case.x, case.e, case.event, case.weight, case.bounds, SCHEMES[name], None, 1e-11
    for point, score in zip(points, _core.sweep_scores(points, *arguments, 2), strict=True):
        terms = naive.row_terms(name, case.e - point @ case.x, case.event, case.weight, case.strata)
        assert_close(score, case.x @ (case.weight * terms), 1e-10)


@pytest.mark.parametrize("name", SCHEMES, ids=str)
@given(case=kernel_cases(40))
def test_influence_terms_equal_dense_ones(name, case):
    psi = naive.psi_of(name, case.e, case.event, case.weight, case.strata)
    K = naive.at_risk_matrix(case.e, case.strata)
    expected = naive.influence(K, psi, case.x, case.event, case.weight)
    arguments = case.e, case.x, case.event, case.weight, case.bounds
    assert_close(
        _core.influence_terms(*arguments, SCHEMES[name], None, 1e-11, False, 2), expected, 1e-11
    )
    given_psi = (Weighting.GIVEN, 0, 0, 0), psi
    assert_close(_core.influence_terms(*arguments, *given_psi, 1e-11, False, 1), expected, 1e-11)
    centred = case.x - (case.weight * case.x) @ K.T / (K @ case.weight)
    assert_close(_core.influence_terms(*arguments, *given_psi, 1e-11, True, 1), centred, 1e-11)


def test_a_long_stratums_columns_are_all_reached():
    """They go in waves there, between looks for Ctrl-C."""
    rng, n = np.random.default_rng(0), 120_000
    e, x = rng.standard_normal(n), rng.standard_normal((5, n))
    rest = np.ones(n, np.uint8), np.ones(n), np.array([0, n]), SCHEMES["gehan"], None, 0.0, True, 2
    order = np.argsort(-e)
    expected = x[:, order] - x[:, order].cumsum(axis=1) / np.arange(1, n + 1)
    assert_close(_core.influence_terms(e, x, *rest)[:, order], expected, 1e-11)


@pytest.mark.parametrize("name", SCHEMES, ids=str)
@given(case=kernel_cases(40))
def test_a_weight_of_zero_is_a_missing_row(name, case):
    weights = case.weight * (np.arange(len(case.e)) * np.array([[1], [2], [5]]) % 3)
    arguments = case.e, case.event, weights, case.bounds, SCHEMES[name], 1e-11, 2
    for weight, terms in zip(weights, _core.reweighted_terms(*arguments), strict=True):
        kept = weight > 0
        rows = case.e[kept], case.event[kept], weight[kept], case.strata[kept]
        assert_close(terms[kept], weight[kept] * naive.row_terms(name, *rows), 1e-10)
        assert not terms[~kept].any()


def test_residuals_that_differ_by_round_off_are_ties():
    e = np.array([0.1 + 0.2, 0.3, 1.0])
    arguments = np.ones(3, np.uint8), np.ones(3), np.array([0, 3]), SCHEMES["gehan"], None
    assert_array_equal(_core.sweep_rows(e, *arguments, 1e-11)[0], [3, 3, 1])


@pytest.mark.parametrize("n", [19, 21, 5000, 70_000])
@pytest.mark.parametrize("law", ["normal", "cauchy", "lattice", "sorted", "geometric", "constant"])
def test_the_sort_is_numpys_stable_sort(n, law):
    rng = np.random.default_rng(n)
    e = {
        "normal": rng.standard_normal(n),
        "cauchy": rng.standard_cauchy(n) ** 3,
        "lattice": rng.integers(0, 7, n).astype(float),
        "sorted": -np.arange(float(n)),
        "geometric": 2.0 ** rng.uniform(-900, 900, n),
        "constant": np.ones(n),
    }[law]
    order, _ = _core.overlaps(e, np.zeros(n), np.array([0, n]), 2)
    assert_array_equal(order, np.argsort(e, kind="stable"))


def test_a_residual_of_nan_does_not_hang_the_sweep():
    e, event, scheme = np.array([0.0, np.nan, 1.0]), np.ones(3, np.uint8), GEHAN.scheme
    at_risk = _core.sweep_rows(e, event, np.ones(3), np.array([0, 3]), scheme, None, 0.0)[0]
    assert at_risk.max() == 3
