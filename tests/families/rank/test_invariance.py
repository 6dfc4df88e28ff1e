"""What must not change a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aftsmooth as aft
from cases import ESTIMATORS, assert_same_fit, design_options, trial

pytestmark = pytest.mark.filterwarnings("ignore:.*(cycle|no convergence)")

SMALL = [
    pytest.param(120, {"estimator": estimator, "smooth": smooth}, id=f"{estimator}-{smooth}")
    for estimator in ESTIMATORS
    for smooth in (True, False, aft.Heller())
]
LARGE = [
    pytest.param(9000, {"estimator": estimator}, id=f"{estimator}-cells")
    for estimator in ("gehan", "prentice", "buckley-james")
]
every_fit = pytest.mark.parametrize(("n", "options"), SMALL + LARGE)


@every_fit
def test_units_and_origins(n, options):
    (X, time, event), options = trial(n), options | design_options(n)
    X = np.round(X * 2**16) / 2**16  # so that adding 1e9 loses no digit
    fit = aft.fit_arrays(X, time, event, **options)
    scale = np.array([1, 1e6, 1e-6])
    moved = aft.fit_arrays(X * scale + [1e9, 0, 0], 365.25 * time, event, **options)
    assert_allclose((moved.coef * scale - fit.coef) / fit.se, 0, atol=1e-6)
    assert_allclose(moved.se * scale, fit.se, rtol=1e-6)
    assert_same_fit(aft.fit_arrays(X + np.array([0, 1e9, -1e9]), time, event, **options), fit)


@every_fit
def test_row_order_and_labels(n, options):
    data, design = trial(n), design_options(n)
    order = np.random.default_rng(1).permutation(n)
    shuffled = {
        "cluster": [f"id {-label}" for label in design["cluster"][order]],
        "strata": np.array(["z", "a"])[design["strata"][order]],
        "weights": 1000 * design["weights"][order],
    }
    other = aft.fit_arrays(*(array[order] for array in data), **options, **shuffled)
    assert_same_fit(other, aft.fit_arrays(*data, **options, **design))


@every_fit
def test_counts_equal_repeated_rows(n, options):
    data, counts = trial(n), np.random.default_rng(2).integers(0, 4, n)
    repeated = aft.fit_arrays(*(array.repeat(counts, axis=0) for array in data), **options)
    counted = aft.fit_arrays(*data, counts=counts, **options)
    assert_same_fit(counted, repeated)
    assert (counted.n_obs, counted.n_events) == (repeated.n_obs, repeated.n_events)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize(("n", "n_strata"), [(900, 1), (30_000, 1), (12_000, 60)])
def test_the_thread_count_changes_no_bit(estimator, smooth, n, n_strata):
    options = design_options(n) | {"strata": np.arange(n) % n_strata}
    one, three = (
        aft.fit_arrays(*trial(n), estimator=estimator, smooth=smooth, n_threads=k, **options)
        for k in (1, 3)
    )
    assert_array_equal(one.coef, three.coef)
    assert_array_equal(one.cov, three.cov)


def test_mixing_the_columns_mixes_the_coefficients():
    X, time, event = trial()
    mixing = np.array([[1, 2, 0], [0, 1, -1], [3, 0, 1]])
    fit, mixed = aft.fit_arrays(X, time, event), aft.fit_arrays(X @ mixing, time, event)
    assert_allclose(mixing @ mixed.coef, fit.coef, atol=1e-5)
    assert_allclose(mixing @ mixed.cov @ mixing.T, fit.cov, rtol=1e-3, atol=1e-6)


def test_the_transforms_agree():
    X, time, event = trial()
    fit = aft.fit_arrays(X, time, event)
    assert_same_fit(aft.fit_arrays(X, np.log(time), event, transform="identity"), fit)
    decimal = aft.fit_arrays(X, time, event, transform="log10")
    assert_allclose(decimal.table()["time_ratio"], fit.table()["time_ratio"])


def test_each_stratum_may_have_its_own_time_scale():
    (X, time, event), strata = trial(), np.arange(150) % 3
    stretched = aft.fit_arrays(X, time * 10.0**strata, event, strata=strata)
    assert_same_fit(stretched, aft.fit_arrays(X, time, event, strata=strata), 1e-3, 5e-3)


@pytest.mark.parametrize("n", [200, 5000])
def test_every_build_gives_the_same_fit(build, n):
    fit = aft.fit_arrays(*trial(n), estimator="prentice")
    aft._core.use_build("baseline")
    assert_same_fit(fit, aft.fit_arrays(*trial(n), estimator="prentice"))
