"""Tables as they come: lazy, misspelt, or in types that a database chose."""

import datetime
import io
import math
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import aftsmooth as aft

FORMULA = "Surv(t, e) ~ x + g"


@pytest.fixture
def d():
    rng, n = np.random.default_rng(0), 200
    d = pd.DataFrame({"x": rng.normal(size=n), "g": rng.choice(list("abc"), n), "id": range(n)})
    d["t"] = np.exp(6 + 0.8 * d.x + 0.5 * (d.g == "b") + 0.5 * rng.normal(size=n))
    d["e"] = 1 * (rng.random(n) < 0.75)
    return d.assign(dead=np.where(d.e, "yes", "no"), status=2 * d.e)


def through_csv(d, **options):
    return pd.read_csv(io.StringIO(d.to_csv(index=False)), **options)


@pytest.mark.parametrize("library", ["polars", "duckdb"])
def test_a_lazy_table_is_read_once(d, library):
    module = pytest.importorskip(library)
    if library == "polars":
        lazy = (
            module.from_pandas(d).lazy().map_batches(lambda f: f.sample(fraction=1, shuffle=True))
        )
    else:
        lazy = module.from_df(d.astype({"g": object, "dead": object})).order("random()")
    fit = aft.fit("Surv(t, e) ~ x + strata(g)", lazy)
    np.testing.assert_allclose(fit.coef, aft.fit("Surv(t, e) ~ x + strata(g)", d).coef, rtol=1e-3)
    assert fit.concordance(lazy) == pytest.approx(fit.concordance(d))
    assert fit.concordance(lazy, time="t", event="e") == pytest.approx(fit.concordance(d))
    assert fit.brier_score(lazy, [400]) == pytest.approx(fit.brier_score(d, [400]))
    for predict in (lambda own: fit.predict_survival(own, 400), fit.quantile_interval):
        np.testing.assert_allclose(*(np.sort(predict(own), axis=None) for own in (lazy, d)))


@pytest.mark.parametrize("library", ["polars", "duckdb", "dask.dataframe"])
def test_a_lazy_table_collects_only_the_columns_in_use(d, library):
    module, d = pytest.importorskip(library), d.rename(columns={"x": "a dose"})
    d = d.astype({"g": object, "dead": object})
    if library == "polars":
        lazy = module.from_pandas(d).lazy().with_columns(spoilt=module.col("g").cast(int))
    elif library == "duckdb":
        lazy = module.from_df(d).select("*, g::int as spoilt")
    else:
        lazy = module.from_pandas(d, npartitions=2)
        lazy = lazy.assign(spoilt=lazy.g.map(int, meta=("g", int)))
    formula = "Surv(t, e) ~ `a dose` + strata(g)"
    fit, expected = (aft.fit(formula, table, cluster="id") for table in (lazy, d))
    np.testing.assert_allclose(fit.se, expected.se)
    np.testing.assert_allclose(fit.predict_survival(lazy, 400), fit.predict_survival(d, 400))
    with pytest.raises(aft.InputError, match="status"):
        aft.fit("Surv(t, e) ~ statsu", lazy)


def test_a_lazy_table_offers_every_column_for_a_missing_one(d):
    lazy = pytest.importorskip("polars").from_pandas(d.rename(columns={"x": "X"})).lazy()
    with pytest.raises(aft.InputError, match="Did you mean 'X'"):
        aft.fit(FORMULA, d).predict_linear(lazy)


def test_columns_that_are_not_used_change_nothing(d):
    wide = pd.concat([pd.DataFrame(np.zeros((len(d), 3000))).add_prefix("v"), d], axis=1)
    np.testing.assert_array_equal(aft.fit(FORMULA, wide).cov, aft.fit(FORMULA, d).cov)


@pytest.mark.parametrize("twin", ["A", "a ", " a", "a\u00a0"])
@pytest.mark.parametrize("term", ["g", "C(g)", "strata(g)", "I(g == 'a')"])
def test_labels_spelt_in_two_ways_are_named(d, term, twin):
    d.loc[d.index[d.g == "a"][::2], "g"] = twin
    with pytest.warns(aft.DataWarning, match="case, spacing or type|another way") as said:
        aft.fit(f"Surv(t, e) ~ x + {term}", d)
    assert repr(twin) in str(said[0].message)
    aft.fit("Surv(t, e) ~ x + I(g.str.strip().str.lower())", d)


def test_clusters_spelt_in_two_ways_are_named_and_not_stored(d, tmp_path):
    ids = pd.Series([77000 + k // 2 if k % 2 else str(77000 + k // 2) for k in d.id], dtype=object)
    with pytest.warns(aft.DataWarning, match="'77000', 77000"):
        fit = aft.fit(FORMULA, d.assign(c=ids), cluster="c")
    assert "case, spacing or type" in str(fit.summary())
    assert "77000" not in str(fit.summary())


@pytest.mark.parametrize("marker", [".", "", " ", "NA", "n/a", "?", "#DIV/0!", "nan", "NULL"])
def test_markers_of_missing_values_are_named(d, marker):
    d.loc[::6, ["g", "dead"]] = marker
    for formula in (FORMULA, "Surv(t, e) ~ x + strata(g)", "Surv(t, dead != 'no') ~ x"):
        with pytest.warns(aft.DataWarning, match="means missing") as said:
            aft.fit(formula, d)
        assert repr(marker) in str(said[0].message)


def test_levels_that_people_choose_get_no_warning(d):
    for levels in (["+", "-", "0"], ["None", "missing", "unknown"], ["1.5", "15", "1"]):
        aft.fit("Surv(t, e) ~ x + C(g)", d.assign(g=d.g.map(dict(zip("abc", levels, strict=True)))))


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("dead != 0", "holds text"),
        ("0 != dead", "holds text"),
        ("~dead.isin([0, 9])", "holds text"),
        ("status != '0'", "holds numbers"),
        ("dead != 'No'", "but has 'no'"),
        ("dead.ne('no ')", "but has 'no'"),
        ("dead == 'died'", "no events.* has the values"),
    ],
)
def test_an_event_that_cannot_be_meant_is_refused(d, event, message):
    with pytest.raises(aft.InputError, match=message):
        aft.fit(f"Surv(t, {event}) ~ x", d)


@pytest.mark.parametrize("event", ["dead != 'alive'", "status != 1", "status >= 0"])
def test_a_comparison_that_censors_nobody_is_pointed_out(d, event):
    with pytest.warns(aft.DataWarning, match="every row an event"):
        aft.fit(f"Surv(t, {event}) ~ x", d)


def test_an_event_spelt_in_two_ways_needs_both(d):
    fit = aft.fit("Surv(t, dead == 'yes') ~ x", d)
    d.loc[::3, "dead"] = d.dead[::3].str.title()
    with pytest.warns(aft.DataWarning, match="'Yes' does not count as 'yes'"):
        aft.fit("Surv(t, dead == 'yes') ~ x", d)
    with pytest.warns(aft.DataWarning, match="'Yes' does not count"):
        fit.concordance(d)
    for both in ("(dead == 'yes') | (dead == 'Yes')", "dead.isin(['yes', 'Yes'])"):
        assert aft.fit(f"Surv(t, {both}) ~ x", d).n_events == d.e.sum()


@pytest.mark.parametrize(
    ("written", "advised", "not_advised"),
    [
        ("{:,.1f}".format, "thousands=','", "decimal=','"),
        (lambda t: f"{t:.2f}".replace(".", ","), "decimal=','", "thousands=','"),
        ("{:,.0f}".format, "if its commas separate thousands, or decimal", "replace"),
        (lambda t: "<100" if t < 100 else f"{t:.0f}", "what number '<100'", "coerce"),
        (lambda t: "." if t < 100 else f"{t:.0f}", "na_values", "coerce"),
        (lambda t: f"{t - 400:.0f}".replace("-", "\u2212"), "Unicode minus", "cluster"),
        (lambda t: str(datetime.date(2000, 1, 1) + datetime.timedelta(t)), "dates as", "numeric"),
    ],
)
@pytest.mark.parametrize("formula", ["Surv(v, e) ~ x", "Surv(t, e) ~ v"])
def test_advice_about_text_is_safe(d, formula, written, advised, not_advised):
    with pytest.raises(aft.InputError) as caught:
        aft.fit(formula, through_csv(d.assign(v=d.t.map(written))))
    assert advised in str(caught.value)
    assert not_advised not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "words", "example"),
    [
        ("st", ("Dead", "Living"), "st == 'Dead'"),
        ("st", ("relapse", "well"), "st == ..."),
        ("alive", ("no", "yes"), "alive == ..."),
        ("died", ("yes", "no"), "died == 'yes'"),
    ],
)
def test_the_example_of_an_event_is_never_the_survivors(d, name, words, example):
    with pytest.raises(aft.InputError) as caught:
        aft.fit(f"Surv(t, {name}) ~ x", d.assign(**{name: np.where(d.e, *words)}))
    assert example in str(caught.value)


def test_a_declared_category_is_a_factor(d):
    d = pd.concat([d.assign(t=d.t * (1 + k / 99), x=d.x + k / 9) for k in range(3)])
    sites = d.assign(site=(100 + d.id % 25).astype(str).astype("category"))
    tables = [sites, sites.assign(site=(100 + d.id % 25).astype("category"))]
    tables.append(pytest.importorskip("polars").from_pandas(sites))
    for table in tables:
        assert aft.fit("Surv(t, e) ~ x + site", table).wald_test("site").df == 24


@pytest.mark.parametrize("kind", ["arrow", "pandas", "dictionary"])
def test_string_views_with_nulls(d, kind):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    d.loc[0, "g"] = None
    frame = pl.from_pandas(d)
    table = pa.table(frame.cast({"g": pl.Enum(list("abc"))}) if kind == "dictionary" else frame)
    table = table.to_pandas(types_mapper=pd.ArrowDtype) if kind == "pandas" else table
    with pytest.warns(aft.DataWarning, match="Dropped 1 row"):
        fit = aft.fit(FORMULA, table)
    np.testing.assert_allclose(fit.coef, aft.fit(FORMULA, d[1:]).coef)


def test_decimals_are_numbers_and_keep_long_ids_apart(d):
    d["t"] = d.t.round(2)
    exact = d.assign(t=[Decimal(f"{t:.2f}") for t in d.t], id=[Decimal(10**18 + k) for k in d.id])
    fit = aft.fit("Surv(t / 365.25, e) ~ x", exact, cluster="id")
    np.testing.assert_allclose(fit.coef, aft.fit("Surv(t, e) ~ x", d).coef, rtol=1e-3)
    assert "200 clusters" in str(fit.summary())


def test_sql_intervals_are_days_unless_they_hold_months(d):
    pa = pytest.importorskip("pyarrow")

    def table(months):
        spans = [(months, int(t), int(t % 1 * 86400e9)) for t in d.t]
        return pa.table({"t": pa.array(spans, pa.month_day_nano_interval()), "e": d.e, "x": d.x})

    for own in (table(0), table(0).to_pandas()):
        fit = aft.fit("Surv(t, e) ~ x", own)
        expected = aft.fit("Surv(t, e) ~ x", d).predict_quantile(d)
        np.testing.assert_allclose(fit.predict_quantile(d), expected, rtol=1e-3)
    with pytest.raises(aft.InputError, match="calendar months"):
        aft.fit("Surv(t, e) ~ x", table(1))


@pytest.mark.parametrize("level", ["b\nb", "b]:[c", "[b]"])
def test_a_level_stays_in_its_term_whatever_it_holds(d, level, tmp_path):
    d = d.replace({"g": {"b": level}})
    aft.fit("Surv(t, e) ~ x * g", d, cluster="id").save(tmp_path / "a.aft")
    fit = aft.load(tmp_path / "a.aft")
    assert fit.wald_test("g").df == fit.wald_test("x:g").df == 2
    assert list(fit.check().table().index) == ["x", "g", "x:g"]
    other = aft.fit("Surv(t + 99 * id, e) ~ x * g", d, cluster="id")
    assert aft.joint({"a": fit, "b": other}).test_equal("g").df == 2
    path = aft.fit_path(FORMULA, d, unpenalized="g", penalties=[9.0], cv=None)
    assert len(path.selected) == 2


@pytest.mark.parametrize("names", [("dose [mg]", "dose [ml]"), ("dose[mg]", "dose[ml]")])
def test_columns_with_units_stay_apart(d, names):
    d = d[["t", "e"]].assign(**{names[0]: d.x, names[1]: np.sin(d.id)})
    assert tuple(aft.fit("Surv(t, e) ~ .", d).check().table().index) == names


@pytest.mark.parametrize("name", ["patient`s age", "a`+`b", "`"])
def test_a_name_with_a_backtick_loads(d, name, tmp_path):
    d = d[["t", "e", "x", "g"]].rename(columns={"x": name, "g": name + "2"})
    fit = aft.fit("Surv(t, e) ~ .", d, strata=name + "2")
    fit.save(tmp_path / "a.aft")
    np.testing.assert_array_equal(
        aft.load(tmp_path / "a.aft").predict_survival(d, 400), fit.predict_survival(d, 400)
    )


def test_the_callers_own_function_wins(d):
    plain = aft.fit("Surv(t, e) ~ x", d).coef

    def scale(x):
        return x / 10

    center, log, C = 3.0, math.log, dict  # noqa: F841
    assert aft.fit("Surv(t, e) ~ scale(x)", d).coef == pytest.approx(10 * plain, rel=1e-3)
    assert aft.fit("Surv(t, e) ~ center(x / center)", d).coef == pytest.approx(3 * plain, rel=1e-3)
    assert len(aft.fit("Surv(t, e) ~ log(id + 1) + C(g)", d).names) == 3


@pytest.mark.parametrize(
    ("term", "hint"), [("rcs(x, 4)", "ns(x"), ("pspline(x)", "ns(x"), ("strat(g)", "strata(g)")]
)
def test_functions_of_r_get_a_hint(d, term, hint):
    with pytest.raises(aft.InputError) as caught:
        aft.fit(f"Surv(t, e) ~ {term}", d)
    assert hint in str(caught.value)


def in_years(days):
    return days / 365.25


def test_the_response_keeps_its_constants_and_functions(d, tmp_path):
    death, causes = 2, [2]  # noqa: F841
    fit = aft.fit("Surv(in_years(t), (status == death) & status.isin(causes)) ~ x", d)
    assert fit.concordance(d.assign(death=0)) == pytest.approx(fit.concordance())
    assert pickle.loads(pickle.dumps(fit)).concordance(d) == fit.concordance(d)
    fit = aft.fit("Surv(t, status == death) ~ x", d)
    fit.save(tmp_path / "a.aft", data=False)
    assert aft.load(tmp_path / "a.aft").concordance(d) == fit.concordance(d)


def test_joblib_keeps_a_function_that_pickle_keeps(d, tmp_path):
    joblib = pytest.importorskip("joblib")
    fit = aft.fit("Surv(t, e) ~ in_years(x)", d)
    joblib.dump(fit, tmp_path / "a")
    np.testing.assert_array_equal(
        joblib.load(tmp_path / "a").predict_linear(d), fit.predict_linear(d)
    )


@pytest.mark.parametrize("right", ["x + x:log(t)", "x + I(t > 400)", "x + copy"])
def test_the_outcome_on_the_right_is_pointed_out(d, right, recwarn):
    aft.fit(f"Surv(t, e) ~ {right}", d.assign(copy=d.t))
    assert any("outcome's own time" in str(own.message) for own in recwarn)


def test_a_lasso_needs_only_its_selected_columns(d):
    d = d[["t", "e", "x"]].assign(noise=np.sin(d.id), h=np.where(d.id % 2, "u", "v"))
    numbers = d[["x", "noise"]]
    for fit, full in (
        (aft.fit_path("Surv(t, e) ~ .", d, penalties=[0.2], cv=None), d),
        (aft.fit_path_arrays(numbers, d.t, d.e, penalties=[0.2], cv=None), numbers),
    ):
        assert fit.selected == ("x",)
        for new in (d[["x"]], full.assign(noise=np.nan), d.assign(h="unseen")):
            np.testing.assert_allclose(fit.predict_linear(new), d.x * fit.coef[0])
    np.testing.assert_allclose(fit.predict_linear(np.c_[d.x, np.nan * d.x]), d.x * fit.coef[0])
    assert not fit.at(9.0).predict_linear(d[["t"]]).any()


def test_a_constant_column_leaves_the_folds_alone(d):
    d = d[["e", "x"]].assign(t=np.ceil(d.t / 200), z=np.sin(d.id))
    plain, padded = (aft.fit_path("Surv(t, e) ~ .", own, rng=0) for own in (d, d.assign(one=1.0)))
    np.testing.assert_allclose(padded.cv_loss, plain.cv_loss, rtol=1e-3)


def test_a_score_keeps_the_fits_coding_of_events(d):
    pytest.importorskip("sklearn")
    from aftsmooth.sklearn import AFTRegressor

    x, y = d[["x"]], np.c_[d.t, d.e + 1]
    model = AFTRegressor().fit(x, y)
    with pytest.raises(aft.InputError, match="No event"):
        model.score(x[d.e == 0], y[d.e == 0])
    with pytest.raises(aft.InputError, match="coded 0/1, and was 1/2"):
        model.score(x, np.c_[d.t, d.e])
    with pytest.warns(aft.DataWarning, match="'CNSR' marks censoring"):
        AFTRegressor().fit(x, pd.DataFrame({"AVAL": d.t, "CNSR": 1 - d.e}))
