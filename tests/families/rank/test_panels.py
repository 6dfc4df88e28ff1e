"""Start-stop rows as churn, credit and registry data have them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import aftsmooth as aft

BY_SUBJECT = {"subject": "id", "rounding": "up"}


def panel(n, effect=0.5, seed=0, months=12):
    """A row for each month. x changes monthly, and z, whose effect is 0.5, is fixed."""
    rng = np.random.default_rng(seed)
    z, x = rng.integers(2, size=n), rng.normal(size=(n, months))
    ages = np.exp(-effect * x - 0.5 * z[:, None]).cumsum(axis=1)
    last = (ages < rng.exponential(8, (n, 1))).sum(axis=1)
    who, k = np.nonzero(np.arange(months) <= last[:, None])
    columns = {"id": who, "start": 1.0 * k, "stop": k + 1.0, "x": x[who, k], "z": z[who]}
    return pd.DataFrame(columns).assign(e=k == last[who])


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aft.DataWarning)
        return aft.fit(*arguments, **options)


@pytest.mark.parametrize("right", ["z", "x + z"])
@pytest.mark.parametrize(
    "start",
    [
        lambda s: s + 1,
        lambda s: s + (s > 0),
        lambda s: s + 1e-9,
        lambda s: s * (1 - 1e-7),
        lambda s: s + 0.01 * (s > 0),
    ],
)
def test_periods_that_all_but_touch_fit_as_touching_ones(start, right):
    d = panel(500).eval("start = 30 * start").eval("stop = 30 * stop")
    formula = f"Surv(start, stop, e) ~ {right}"
    touching = quietly(formula, d, **BY_SUBJECT)
    fit = quietly(formula, d.assign(start=start(d.start)), **BY_SUBJECT)
    assert np.abs((fit.coef - touching.coef) / touching.se).max() < 0.1
    new = {"x": [0], "z": [0]}
    assert fit.predict_survival(new, 190) == pytest.approx(
        touching.predict_survival(new, 190), 0.03
    )


def test_periods_with_both_ends_are_noted_and_may_last_one_day():
    d = panel(300)
    fit = quietly("Surv(stop, stop, e) ~ z", d, **BY_SUBJECT)
    assert "include both ends" in str(fit.summary())
    assert fit.coef == pytest.approx(quietly("Surv(start, stop, e) ~ z", d, **BY_SUBJECT).coef)


def test_a_covariate_that_changes_monthly_keeps_its_months():
    fits = [
        quietly("Surv(start, stop, e) ~ x + z", panel(6000, seed=k), **BY_SUBJECT) for k in range(6)
    ]
    assert np.mean([fit.coef[0] for fit in fits]) == pytest.approx(0.5, abs=0.04)


def test_limits_on_rounded_times_cover_the_unrounded_truth():
    times, scale, held = np.array([1, 2, 3.5]), 4 * np.exp([[0], [0.3]]), []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        z = rng.integers(2, size=800)
        t = np.ceil(rng.exponential(scale[z, 0]))
        d = {"t": np.minimum(t, 24), "e": t <= 24, "z": z}
        fit, new = quietly("Surv(t, e) ~ z", d, rounding="up"), {"z": [0, 1]}
        for (low, high), estimate, truth in (
            (
                fit.survival_interval(new, times),
                fit.predict_survival(new, times),
                np.exp(-times / scale),
            ),
            (
                fit.quantile_interval(new, [0.5]),
                fit.predict_quantile(new, [0.5]),
                np.log(2) * scale,
            ),
        ):
            assert ((low <= estimate) & (estimate <= high) & (high < 1.7 * low)).all()
            held += [*((low < truth) & (truth < high)).ravel()]
    assert np.mean(held) > 0.88  # a sample's eight limits miss together


def test_the_brier_score_with_ties_is_that_without_censoring():
    rng, times = np.random.default_rng(0), np.arange(1.0, 5)
    x = rng.normal(size=20_000)
    life, limit = np.ceil(np.exp(rng.normal(1 + 0.6 * x, 0.8))), rng.integers(1, 6, len(x))
    d = pd.DataFrame({"x": x, "t": np.minimum(life, limit), "e": life <= limit, "zero": 0})
    fit = quietly("Surv(zero, t, e) ~ x", d, rounding="up")
    truth = np.square(fit.predict_survival(d, times) - (life[:, None] > times)).mean(axis=0)
    np.testing.assert_allclose(fit.brier_score(d, times), truth, rtol=0.04)


@pytest.mark.parametrize("data", [True, False])
def test_a_stratum_has_no_curve_before_it_enters(data, tmp_path):
    rng = np.random.default_rng(0)
    x, entry = rng.integers(2, size=3000), rng.uniform(50, 90, 3000)
    life = 85 * rng.weibull(8, 3000) * np.exp(0.05 * x)
    d = pd.DataFrame({"x": x, "entry": entry, "t": np.minimum(life, entry + 10)})
    d = d.assign(e=life == d.t, old=entry > 80)[life > entry]
    aft.fit("Surv(entry, t, e) ~ x + strata(old)", d).save(tmp_path / "a.aft", data=data)
    fit, new = aft.load(tmp_path / "a.aft"), {"x": [0, 0], "old": [False, True]}
    for given in (55, None):
        with pytest.warns(aft.DataWarning, match="stratum of row 1 .* before 80"):
            young, old = fit.predict_survival(new, 75, given=given)[:, 0]
        assert young == pytest.approx(0.71, abs=0.06)
        assert np.isnan(old)
    assert np.isfinite(fit.survival_interval(new, 86, given=82)).all()


def test_mistakes_in_the_status_are_pointed_out():
    d = panel(200)
    after = d[d.e].assign(start=lambda d: d.stop, stop=20.0, e=False)
    copied = d.assign(e=d.groupby("id").e.transform("max"))
    for rows, message in ((pd.concat([d, after]), "rows after their event"), (copied, "copied")):
        with pytest.warns(aft.DataWarning, match=message):
            fit = aft.fit("Surv(start, stop, e) ~ z", rows, **BY_SUBJECT)
    assert "Events are recurrent" in str(fit.summary())


def test_calendar_years_are_pointed_out():
    rng = np.random.default_rng(0)
    d = {"z": rng.integers(2, size=200), "start": rng.uniform(1990, 2000, 200)}
    with pytest.warns(aft.DataWarning, match="calendar"):
        aft.fit(
            "Surv(start, stop, z < 2 + stop) ~ z", d | {"stop": d["start"] + rng.gamma(2, 2, 200)}
        )


def test_lag_follows_each_subject_in_time(tmp_path):
    d = panel(200)
    d["before"] = d.groupby("id").x.shift(2)
    d = d.sample(frac=1, random_state=0)
    lagged, given = (
        quietly(f"Surv(start, stop, e) ~ {term}", d, **BY_SUBJECT)
        for term in ("lag(x, 2)", "before")
    )
    assert lagged.coef == pytest.approx(given.coef)
    lagged.save(tmp_path / "a.aft", data=False)
    new = d[d.id < 20]
    with pytest.warns(aft.DataWarning, match="missing"):
        found = aft.load(tmp_path / "a.aft").predict_linear(new)
    np.testing.assert_allclose(found, new.before * lagged.coef[0])
    with pytest.raises(aft.InputError, match="needs subject="):
        aft.fit("Surv(start, stop, e) ~ lag(x)", d)


@pytest.mark.parametrize("right", ["z", "x + z"])
def test_a_subject_may_move_between_strata(right):
    """Its age in a later stratum counts the earlier rows, as a plain sum over pairs shows."""
    d = panel(60, months=6)
    d["stop"] -= d.e * np.random.default_rng(1).random(len(d))
    d["late"] = (d.start + d.id % 3) % 4 > 1
    formula = f"Surv(start, stop, e) ~ {right} + strata(late)"
    fit = quietly(formula, d, subject="id", time_resolution=0)
    x = d[list(fit.names)].to_numpy(float)
    aged = (d.stop - d.start) * np.exp(-x @ fit.coef)
    leave = aged.groupby(d.id).cumsum().to_numpy()
    np.testing.assert_allclose(fit.residuals(), np.log(leave), atol=1e-8)
    hazard = np.zeros(len(d))
    for k in np.flatnonzero(d.e):
        at_risk = (leave - aged < leave[k]) & (leave[k] <= leave) & (d.late == d.late[k])
        hazard += at_risk / at_risk.sum()
    np.testing.assert_allclose(fit.residuals("cox-snell"), hazard, atol=1e-8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = fit.with_variance("bootstrap", n_draws=60, rng=0)
    np.testing.assert_allclose(drawn.se, fit.se, rtol=0.6)


def test_strata_that_change_leave_the_estimate_unbiased():
    d = panel(3000, seed=3)
    rate = np.exp(-0.5 * d.x - 0.5 * d.z) / 8
    d["stop"] = np.where(
        d.e,
        d.start - np.log1p(np.random.default_rng(1).random(len(d)) * np.expm1(-rate)) / rate,
        d.stop,
    )
    d["half"] = (d.start + d.id % 4) > 5
    fit = aft.fit("Surv(start, stop, e) ~ x + z + strata(half)", d, subject="id", time_resolution=0)
    assert np.abs((fit.coef - 0.5) / fit.se).max() < 3


def test_clusters_with_fixed_covariates_get_no_alarm():
    d = aft.datasets.load_bladder()
    aft.fit("Surv(start, stop, event) ~ placebo + number + cluster(id)", d)


def test_rows_of_no_length_are_not_counted_as_missing():
    with pytest.warns(aft.DataWarning, match="stop when they start"):
        fit = aft.fit(
            "Surv(entry, exit, cens) ~ sex", aft.datasets.load_channing().query("exit >= entry")
        )
    assert fit.n_dropped == 0


def test_late_entry_on_a_grid_raises_no_warning_of_numpys():
    d = panel(2000).query("start >= 1 + id % 4")
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert quietly("Surv(start, stop, e) ~ z", d, subject="id").converged
