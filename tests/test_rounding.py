import numpy as np
import pytest

import aftsmooth as aft
from cases import ESTIMATORS, assert_same_fit, trial
from workload import whole_months

X, MONTHS, EVENT = whole_months(3000)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.parametrize("smooth", [True, aft.Heller()], ids=str)
def test_every_smoothed_estimator_allows_for_rounding(estimator, smooth):
    fit = aft.fit_arrays(X, MONTHS, EVENT, estimator=estimator, smooth=smooth)
    assert "time_resolution=1, found in the data" in fit.summary()
    assert 0.025 < fit.se[0] < 0.042  # 0.8 * sqrt(4 / 3000) = 0.029 with no censoring


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_both_routes_allow_for_it(estimator):
    data = whole_months(6000, n_binary=8)
    sweeps, pairs = (
        aft.fit_arrays(*data, estimator=estimator, evaluation=r) for r in ("sweeps", "pairs")
    )
    assert_same_fit(sweeps, pairs, 0.02, 0.01)


@pytest.mark.parametrize(
    "times",
    [
        MONTHS / 12,
        np.round(MONTHS / 12, 2),
        np.round(MONTHS * 30.4375),
        (MONTHS / 12).astype(np.float32),
    ],
    ids=["years", "years to two decimals", "whole days", "float32"],
)
def test_the_grid_is_found_in_any_unit(times):
    assert_same_fit(aft.fit_arrays(X, times, EVENT), aft.fit_arrays(X, MONTHS, EVENT), 0.1, 0.03)


def test_a_few_times_off_the_grid_do_not_hide_it():
    times = MONTHS + (np.arange(3000) % 50 == 0) * np.sin(np.arange(3000)) / 2
    assert "time_resolution=1," in aft.fit_arrays(X, times, EVENT).summary()


def test_fine_rounding_leaves_the_papers_method_alone():
    X, time, event = trial(500)
    days = np.ceil(365 * time)
    assert_same_fit(
        aft.fit_arrays(X, days, event), aft.fit_arrays(X, days, event, time_resolution=0), 0, 0
    )


def test_a_standard_error_near_zero_never_comes_in_silence():
    with pytest.warns(aft.ConvergenceWarning):
        fit = aft.fit_arrays(*whole_months(20_000, effect=0), time_resolution=0)
    assert not fit.converged


@pytest.mark.parametrize("estimator", ["gehan", "logrank", "buckley-james"])
@pytest.mark.filterwarnings("ignore::aftsmooth.ConvergenceWarning")
def test_unsmoothed_estimators_warn(estimator):
    with pytest.warns(aft.DataWarning, match="smooth=True"):
        aft.fit_arrays(X, MONTHS, EVENT, estimator=estimator, smooth=False)


@pytest.mark.filterwarnings("ignore::aftsmooth.ConvergenceWarning")
def test_heavy_ties_on_no_grid_are_reported():
    visits = np.array([1, 2.3, 3.1, 5.7, 7.2, 11.9, 19, 100])
    with pytest.warns(aft.DataWarning, match="no regular grid"):
        aft.fit_arrays(X, visits[np.searchsorted(visits, MONTHS)], EVENT)
