"""A file saved with data=False must hold no label of a row, a cluster or a subject."""

import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import aftsmooth as aft

SECRET = "SECRET"
# Parts of the notes themselves, which must not end the search for a label.
AWKWARD = ["", ") alone. No ", "\n(counting from 0)", " is decided by cluster "]


def table(awkward):
    rng, n = np.random.default_rng(0), 120
    labels = np.array([f"{SECRET}{awkward}{SECRET}{k}" for k in range(n)], object)
    months = np.round(4 * rng.exponential(size=n))
    columns = {
        "time": rng.exponential(size=n) + 0.1,
        "months": months,
        "start": 0.05,
        "event": (np.arange(n) % 4 < 3) * 1,
        "x": rng.standard_normal(n),
        "lone": (np.arange(n) == 0) * 1.0,
        "far": np.r_[40, rng.standard_normal(n - 1)],
        "gappy": np.r_[np.nan, rng.standard_normal(n - 1)],
        "patient": labels,
        "family": labels[np.arange(n) // 2],
    }
    return pd.DataFrame(columns, labels)


def surv(right, left="time, event", **options):
    return lambda data: aft.fit(f"Surv({left}) ~ {right}", data, **options)


NAMING_FITS = {
    "a lone row": surv("x + lone"),
    "a lone cluster": surv("x + lone", cluster="family"),
    "a lone subject": surv("x + lone", "start, time, event", subject="patient"),
    "high leverage": surv("x + far"),
    "events at zero": surv("x", "months, event"),
    "a quantile's lone cluster": lambda data: aft.fit_quantile(
        "time ~ lone", data, cluster="family"
    ),
    "a quantile's high leverage": lambda data: aft.fit_quantile("time ~ far", data),
}
OTHER_FITS = {
    "dropped rows": surv("x + gappy", cluster="family"),
    "draws": surv("x", cluster="family", variance=aft.Bootstrap(n_draws=50), rng=0),
    "a path": lambda data: aft.fit_path(
        "Surv(time, event) ~ x + far + lone", data, cluster="family"
    ),
    "joint": lambda data: aft.joint(
        {key: surv(f"x + {key}", cluster="family")(data) for key in ("lone", "far")}
    ),
}


def holds_the_secret(path):
    with zipfile.ZipFile(path) as archive:
        members = [archive.read(name) for name in archive.namelist()]
    return any(SECRET.encode(code) in own for own in members for code in ("utf-8", "utf-32-le"))


def quietly(make, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make(data)


@pytest.mark.parametrize("awkward", AWKWARD)
@pytest.mark.parametrize("name", NAMING_FITS)
def test_a_note_loses_its_labels_and_keeps_its_warning(name, awkward, tmp_path):
    fit, path = quietly(NAMING_FITS[name], table(awkward)), tmp_path / "fit"
    fit.save(path)
    assert holds_the_secret(path)
    loaded = aft.load(path)  # as one from an older file, it has only the notes' text
    assert SECRET in loaded.summary()
    loaded.save(path, data=False)
    assert not holds_the_secret(path)
    summary = aft.load(path).summary()
    assert "(counting from 0)" in summary or "single clusters" in summary
    assert summary[-20:] == fit.summary()[-20:]


@pytest.mark.parametrize("name", OTHER_FITS)
def test_no_other_kind_of_result_keeps_a_label(name, tmp_path):
    quietly(OTHER_FITS[name], table("")).save(tmp_path / "fit", data=False)
    assert not holds_the_secret(tmp_path / "fit")
