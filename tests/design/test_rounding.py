import numpy as np
import pytest

import aftsmooth as aft
from cases import ESTIMATORS, assert_same_fit, trial
from reference_models import shared_csv
from simulation.designs import tenure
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


@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.parametrize("law", ["normal", "extreme value"])
@pytest.mark.filterwarnings("ignore:The events at time zero")
def test_times_rounded_up_or_down(direction, law):
    data = tenure(50_000, direction, law, np.random.default_rng(0))
    fit = aft.fit_arrays(*data, rounding=direction)
    assert np.abs((fit.coef - [0.3, -0.2]) / fit.se).max() < 2.5
    assert f"rounded {direction}" in fit.summary()
    with pytest.warns(aft.DataWarning, match="'x1' would move by .* rounding='up'"):
        unsaid = aft.fit_arrays(*data)
    assert_same_fit(aft.fit_arrays(*data, rounding="nearest"), unsaid, 0, 0)
    assert np.abs((unsaid.coef - [0.3, -0.2]) / fit.se).max() > 3


def test_a_direction_needs_a_step():
    for options in ({}, {"time_resolution": 0}):
        with pytest.raises(aft.InputError, match="time_resolution"):
            aft.fit_arrays(*trial(), rounding="up", **options)


def test_rows_censored_at_zero_take_no_part():
    X, time, event = trial()
    time[:5], event[:5] = 0, False
    fit = aft.fit_arrays(X, time, event)
    assert_same_fit(fit, aft.fit_arrays(X[5:], time[5:], event[5:]), 0, 0)
    assert "censored at time zero take no part: 5" in fit.summary()
    assert len(fit.residuals()) == fit.n_obs == 145


def test_events_at_zero_lie_in_the_first_interval():
    data = aft.datasets.load_pbc()
    data.loc[0, "time"] = 0
    with pytest.warns(aft.DataWarning, match="time zero, in row 0 .* step is 1"):
        fit = aft.fit("Surv(time, status == 2) ~ age", data)
    assert 0 < np.exp(fit.residuals()[0] + fit.predict_linear(data[:1])[0]) < 0.5
    X, time, event = trial()
    time[0], event[0] = 0, True
    with pytest.raises(aft.InputError, match=r"no regular grid\. Give time_resolution="):
        aft.fit_arrays(X, time, event)


def test_customers_in_their_first_month():
    formula = "Surv(months_active, churned) ~ csat_score + product_payroll"
    assert (
        "zero take no part: 42" in aft.fit(formula, shared_csv("churn"), rounding="down").summary()
    )


@pytest.mark.parametrize("options", [{}, {"time_resolution": 1}], ids=str)
def test_a_bunched_grid_is_found_and_nothing_is_advised_twice(options):
    fit = aft.fit(
        "Surv(lifetime, broken) ~ .", shared_csv("maintenance"), rounding="nearest", **options
    )
    assert "time_resolution=1," in fit.summary()
    assert fit.converged


def test_a_sparse_grid_is_found():
    visits = np.array([3, 6, 12, 21, 36, 60]) / 12
    time = visits[np.searchsorted(visits, MONTHS / 12)]
    with pytest.warns(aft.DataWarning, match="grouped=True"):
        fit = aft.fit_arrays(X, time, EVENT, rounding="nearest")
    assert "time_resolution=0.25," in fit.summary()
