import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aftsmooth as aft
from cases import METHODS, trial
from reference_models import shared_csv


def two_events(n=250, seed=0):
    """Two fits that differ in covariates, estimator and subjects, with a common effect of x0."""
    rng = np.random.default_rng(seed)
    X, frailty, ids = rng.standard_normal((n, 2)), rng.standard_normal(n), np.arange(n)

    def fit(columns, rows, **options):
        failure = np.exp(0.5 * X[:, 0] + frailty + 0.5 * rng.standard_normal(n))
        limit = rng.uniform(0, 8, n)
        data = X[:, columns], np.minimum(failure, limit), failure <= limit
        return aft.fit_arrays(*(array[rows] for array in data), cluster=ids[rows], **options)

    return {"a": fit([0, 1], ids[20:]), "b": fit([0], rng.permutation(n)[30:], estimator="logrank")}


def test_the_diagonal_blocks_are_the_fits_own():
    fits = two_events()
    both = aft.joint(fits)
    assert both.names == ("a:x0", "a:x1", "b:x0")
    assert_allclose(both.coef, [*fits["a"].coef, *fits["b"].coef])
    assert_allclose(both.cov[:2, :2], fits["a"].cov, rtol=1e-9)
    assert_allclose(both.cov[2:, 2:], fits["b"].cov, rtol=1e-9)


def test_a_fit_is_perfectly_correlated_with_its_shuffled_self():
    data, ids = trial(), np.arange(150)
    fit = aft.fit_arrays(*data, cluster=ids)
    flipped = aft.fit_arrays(*(array[::-1] for array in data), cluster=ids[::-1])
    assert_allclose(aft.joint({"a": fit, "b": flipped}).cov, np.tile(fit.cov, (2, 2)), rtol=1e-6)


def test_tests_and_the_common_effect_hold_their_level():
    results = [aft.joint(two_events(seed=seed)) for seed in range(300)]
    assert 0.02 <= np.mean([both.test_equal("x0").p_value < 0.05 for both in results]) <= 0.085
    common = [both.common_effect("x0") for both in results]
    assert 0.915 <= np.mean([c.conf_int()[0] < 0.5 < c.conf_int()[1] for c in common]) <= 0.98
    assert all(c.se <= min(both.se[[0, 2]]) for c, both in zip(common, results, strict=True))


@pytest.mark.parametrize("method", METHODS, ids=METHODS)
def test_every_method_serves_a_joint_fit(method):
    both = aft.joint(two_events())
    other = pickle.loads(pickle.dumps(both)).with_variance(METHODS[method], rng=0)
    assert_allclose(other.se, both.se, rtol=0.2)
    correlations = [result.cov[0, 2] / result.se[0] / result.se[2] for result in (both, other)]
    assert correlations[0] > 0.4
    assert correlations[1] == pytest.approx(correlations[0], abs=0.15)


def test_fits_without_shared_ids_are_refused():
    with pytest.raises(aft.InputError, match="'a' has no cluster ids"):
        aft.joint({"a": aft.fit_arrays(*trial())})
    ids = np.arange(150)
    fits = {
        k: aft.fit_arrays(*trial(), cluster=c) for k, c in {"a": ids, "b": ids.astype(str)}.items()
    }
    with pytest.raises(aft.InputError, match="share no cluster id"):
        aft.joint(fits)
    with pytest.raises(aft.InputError, match="Use 'influence'"):
        aft.joint(two_events(), variance=aft.Sandwich(score_cov="plugin"))


def test_recurrence_and_death_in_the_colon_trial():
    colon = shared_csv("colon")
    formula = "Surv(time, status) ~ rx + node4"
    fits = {k: aft.fit(formula, colon[colon["etype"] == k], cluster="id") for k in (1, 2)}
    both = aft.joint(fits)
    assert both.test_equal("rx").df == 2
    assert both.test_zero("rx").p_value < 0.01
    assert both.common_effect("node4").conf_int()[1] < 0
