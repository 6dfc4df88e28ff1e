"""Predictions, residuals and stored results of interval-censored fits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import aftsmooth as aft
from aftsmooth._families.interval.turnbull import turnbull
from aftsmooth._prediction.kaplan_meier import KaplanMeier
from simulation import visits

NEW = np.array([[0.0, 0.0, 0.0], [1.0, 0.5, -1.0]])


def sample(n=400, seed=0):
    return visits.visited("three visits", "normal", n, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def fit():
    return aft.fit_arrays(**sample())


def test_the_predictions_agree_with_each_other(fit):
    medians, times = fit.predict_quantile(NEW, given=0.5), np.linspace(0.5, 3, 2001)
    assert_allclose(fit.predict_survival(NEW, medians, given=0.5).diagonal(), 0.5, rtol=1e-8)
    curves = fit.predict_survival(NEW, times, given=0.5)
    assert_allclose(fit.predict_events(NEW, times, given=0.5), -np.log(curves), atol=1e-10)
    assert_allclose(
        fit.predict_mean(NEW, 3, given=0.5), 0.5 + np.trapezoid(curves, times), rtol=1e-4
    )
    history = fit.predict_survival(NEW[[1, 1]], times, given=0.5, stop=[1, 2])
    assert_allclose(history[0], curves[1], atol=1e-6)
    assert fit.intercept == pytest.approx(fit.residuals("imputed").mean(), abs=0.01)
    assert abs(fit.residuals("martingale").mean()) < 1e-3


def test_the_limits_of_predictions_cover():
    times, centres, held = np.array([0.6, 1.2, 2.5]), NEW @ visits.EFFECTS, []
    truths = stats.norm.sf((np.log(times) - centres[:, None]) / 0.8), np.exp(centres)
    for seed in range(150):
        own = aft.fit_arrays(**sample(300, seed))
        limits = own.survival_interval(NEW, times), own.quantile_interval(NEW)
        held.append(
            [np.mean((low < t) & (t < high)) for (low, high), t in zip(limits, truths, strict=True)]
        )
    assert_allclose(np.mean(held, axis=0), 0.95, atol=0.03)


def test_concordance_counts_the_pairs_whose_order_is_certain():
    rows = sample(120)
    rows["time"], rows["upper"] = np.floor(2 * rows["time"]) / 2, np.ceil(2 * rows["upper"]) / 2
    rows = {
        name: own[np.isfinite(rows["upper"]) | (rows["time"] > 0)] for name, own in rows.items()
    }
    own = aft.fit_arrays(**rows)
    linear, is_before = own.predict_linear(rows["X"]), rows["upper"][:, None] <= rows["time"]
    expected = (linear[:, None] < linear)[is_before].mean()
    assert own.concordance().estimate == pytest.approx(expected)
    assert own.concordance(
        rows["X"], time=rows["time"], upper=rows["upper"]
    ).estimate == pytest.approx(expected)


def test_turnbulls_estimate_is_kaplan_meiers_on_exact_times():
    rng = np.random.default_rng(0)
    e, event, weight = (
        rng.standard_normal(200).round(1),
        rng.random(200) < 0.7,
        rng.uniform(1, 2, 200),
    )
    entry = np.where(rng.random(200) < 0.5, e - rng.uniform(0.05, 2, 200), -np.inf)
    late = entry > -np.inf
    points = np.r_[e, entry[late]], np.r_[event, 0 * event[late]], np.r_[weight, -weight[late]]
    found, at = (
        turnbull(entry, e, np.where(event, e, np.inf), weight),
        np.linspace(-3, 3, 61) + 0.01,
    )
    assert_allclose(found(at), KaplanMeier.fit(*points, 1e-9)(at), atol=1e-5)


def test_turnbulls_estimate_is_the_isotonic_one_on_current_status():
    rng = np.random.default_rng(0)
    seen, none = np.sort(rng.standard_normal(500)), np.full(500, np.inf)
    has_failed = rng.standard_normal(500) < seen
    found = turnbull(
        -none, np.where(has_failed, -none, seen), np.where(has_failed, seen, none), np.ones(500)
    )
    assert_allclose(1 - found(seen), optimize.isotonic_regression(has_failed).x, atol=1e-4)


def test_the_plot_shows_the_spline_near_turnbulls_estimate():
    own = aft.fit_arrays(**sample(3000))
    steps, spline = aft.plots.residual_curves(own).lines
    e = np.linspace(-1, 1, 20)
    assert_allclose(*(np.interp(e, *line.get_data()) for line in (steps, spline)), atol=0.06)
    assert len(aft.plots.residual_curves(own, by=sample(3000)["X"][:, 0]).lines) == 3
    assert len(aft.plots.survival(own, NEW).collections) == 2
    assert len(aft.plots.time_ratios(own).get_yticks()) == 3


@pytest.mark.parametrize("kind", ["plain", "strata", "panel"])
def test_a_stored_result_answers_as_it_did(kind, tmp_path):
    rng, where = np.random.default_rng(0), {"strata": [0, 1]} if kind == "strata" else {}
    rows = {
        "plain": sample(),
        "strata": visits.in_strata(2, 300, rng) | {"cluster": np.arange(300) // 3},
        "panel": visits.monthly_panel(300, rng) | {"grouped": True},
    }[kind]
    own = aft.fit_arrays(**rows)
    own.save(tmp_path / "whole")
    own.save(tmp_path / "bare", data=False)
    whole, bare = aft.load(tmp_path / "whole"), aft.load(tmp_path / "bare")
    for other in (whole, bare, pickle.loads(pickle.dumps(own)), pickle.loads(pickle.dumps(bare))):
        assert other.summary() == own.summary()
        for name in ("predict_survival", "survival_interval"):
            assert_allclose(*(getattr(f, name)(NEW, [1, 2], **where) for f in (other, own)))
    assert_allclose(whole.residuals(), own.residuals())
    assert_allclose(*(f.with_variance("multiplier", n_draws=10, rng=0).se for f in (whole, own)))
    with pytest.raises(aft.InputError, match="data=False"):
        bare.residuals()
