"""One table gives one answer, in whatever form it comes."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import aftsmooth as aft
from cases import assert_same_fit, trial

pytestmark = pytest.mark.filterwarnings("ignore:.*missing values")

LEVELS = ["placebo", "low", "high"]
FORMULA = "Surv(time, event) ~ dose + C(flag) + site + log(count) + I(dose > 'placebo'):x"
OPTIONS = {"cluster": "id", "strata": "day"}


def table(seed=0, n=240):
    """With a gap or two in every column."""
    rng, (X, time, event) = np.random.default_rng(seed), trial(n, seed)
    data = pd.DataFrame(
        {
            "time": time,
            "event": pd.array(event, "boolean"),
            "x": X[:, 1],
            "flag": pd.array(X[:, 0] > 0, "boolean"),
            "dose": pd.Categorical.from_codes(rng.integers(0, 3, n), LEVELS, ordered=True),
            "site": rng.choice(["b", "a"], n),
            "count": pd.array(rng.integers(1, 9, n), "Int64"),
            "id": pd.array(2**62 + np.arange(n) // 2, "Int64"),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 2, n), "D"),
        }
    )
    for name in data:
        data.loc[rng.integers(0, n, 2), name] = None
    return data


def arrow(data):
    return pa.Table.from_pandas(data, preserve_index=False)


def polars(data):
    return pl.from_pandas(data).with_columns(pl.col("dose").cast(pl.String).cast(pl.Enum(LEVELS)))


FORMS = {
    "arrow": arrow,
    "arrow in chunks": lambda d: pa.concat_tables([arrow(d[:7]), arrow(d[7:])]),
    "arrow batch": lambda d: pa.RecordBatch.from_pandas(d, preserve_index=False),
    "arrow-backed pandas": lambda d: arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": polars,
    "polars dates": lambda d: polars(d).cast({"day": pl.Date}),
    "lazy polars": lambda d: polars(d).lazy(),
    "dict of Series": lambda d: dict(d.items()),
    "dict of polars": lambda d: polars(d).to_dict(),
    "dict of arrow": lambda d: {name: arrow(d)[name].combine_chunks() for name in d},
    "objects": lambda d: d.astype(object).assign(dose=d["dose"]),
    "bytes": lambda d: d.assign(site=d["site"].astype(object).str.encode("utf-8")),
    "nanoseconds": lambda d: d.astype({"day": "datetime64[ns]"}),
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_every_form_gives_one_answer(form, seed):
    data = table(seed)
    fit, expected = (aft.fit(FORMULA, own, **OPTIONS) for own in (FORMS[form](data), data))
    assert fit.names[:2] == ("dose[T.low]", "dose[T.high]")
    assert (fit.names, fit.summary().split("\n")[1]) == (
        expected.names,
        expected.summary().split("\n")[1],
    )
    assert_same_fit(fit, expected)
    curves = expected.predict_survival(data, [3])
    assert_allclose(fit.predict_survival(data, [3]), curves)
    assert_allclose(expected.predict_survival(FORMS[form](data), [3]), curves)


@pytest.mark.parametrize("library", [pl.Series, pa.array, lambda ids: pd.array(ids, "Int64"), list])
def test_a_null_does_not_merge_large_ids(library):
    ids = [None, *(2**62 + k // 2 for k in range(1, 150))]
    assert "75 clusters" in aft.fit_arrays(*trial(), cluster=library(ids)).summary()


def test_ids_that_floats_may_have_merged_are_refused():
    with pytest.raises(aft.InputError, match="may have merged"):
        aft.fit_arrays(*trial(), cluster=2.0**62 + np.arange(150) * 100)


def test_a_date_finds_its_stratum_in_any_type():
    fit, row = aft.fit("Surv(time, event) ~ x", table(), strata="day"), {"x": 0}
    days = datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02"), np.datetime64("2020-01-02", "ns")
    assert len({fit.predict_quantile(row, strata=day)[0] for day in days}) == 1


@pytest.mark.parametrize("labels", [["a", "b", "c"], [0, 1, 2]], ids=["text", "integers"])
def test_new_columns_are_matched_by_name(labels):
    X, time, event = trial()
    frame = pd.DataFrame(X, columns=labels)
    fit, other = aft.fit_arrays(frame, time, event), frame[labels[::-1]]
    for new in (other, arrow(other), pl.from_pandas(other), other.to_dict("list"), other.iloc[0]):
        predicted = fit.predict_linear(new)
        assert_allclose(predicted, (X @ fit.coef)[: len(predicted)])


def test_series_are_matched_by_index_or_refused():
    data = table().dropna()
    shuffled = {
        name: column.sample(frac=1, random_state=len(name)) for name, column in data.items()
    }
    assert_same_fit(aft.fit(FORMULA, shuffled), aft.fit(FORMULA, data))
    for bad in ({"x": data["x"].to_numpy()}, {"x": data["x"].reset_index(drop=True)}):
        with pytest.raises(aft.InputError, match="indexes differ"):
            aft.fit(FORMULA, shuffled | bad)
    with pytest.raises(aft.InputError, match="another order"):
        aft.fit_arrays(data[["x"]], shuffled["time"], data["event"])


def test_a_dot_takes_columns_with_integer_names():
    X, time, event = trial()
    fit = aft.fit("Surv(time, event) ~ .", pd.DataFrame(X).assign(time=time, event=event))
    assert fit.names == ("0", "1", "2")
    assert_allclose(fit.predict_linear(pd.DataFrame(X)), X @ fit.coef)


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "osCensor"])
def test_an_event_whose_name_says_censoring_is_warned_of(name):
    X, time, event = trial()
    data = pd.DataFrame({"AVAL": time, name: 1 - event, "x": X[:, 0]})
    for flag in (name, f"{name} == 1"):
        with pytest.warns(aft.DataWarning, match=rf"'{name}' marks.*Surv\(AVAL, {name} == 0\)"):
            aft.fit(f"Surv(AVAL, {flag}) ~ x", data)
    with pytest.warns(aft.DataWarning, match=f"{name} == 0"):
        aft.fit_arrays(X, time, data[name])
    for flag in (f"{name} == 0", f"1 - {name}", f"~{name}", "cens", "uncensored", "not_censored"):
        others = dict.fromkeys(("cens", "uncensored", "not_censored"), event)
        assert aft.fit(f"Surv(AVAL, {flag}) ~ x", data.assign(**others)).n_events == event.sum()


def test_a_sas_file_as_pandas_reads_it():
    (X, time, event), zero = trial(), 5.397605346934028e-79
    arm = np.where(X[:, 0], b"Drug", b"Placebo").astype(object)
    data = pd.DataFrame(
        {"AVAL": time, "CNSR": np.where(event, zero, 1 + (X[:, 1] > 0)), "ARM": arm}
    )
    fit = aft.fit("Surv(AVAL, CNSR == 0) ~ I(ARM == b'Drug')", data)
    assert_same_fit(fit, aft.fit_arrays(X[:, 0], time, event))
    assert "5.4e-79" in fit.summary()
    assert aft.fit("Surv(AVAL, CNSR == 0) ~ ARM", data).names == ("ARM[T.Placebo]",)
    with pytest.raises(aft.InputError, match=r"Surv\(AVAL, CNSR == 0\)"):
        aft.fit("Surv(AVAL, CNSR) ~ ARM", data)
