"""Results pickled in each format must open whole. Run this file to store the current format."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import aftsmooth as aft
from aftsmooth._storage import FORMAT

STORED = Path(__file__).with_name("stored")


def answers(results, rows):
    """Figures that draw on all that a result holds."""
    figures = [np.r_[result.coef, result.se] for result in results.values()]
    figures += [result.with_variance("quadrature").se for result in results.values()]
    return [
        *figures,
        results["formula"].predict_survival(rows, [12]),
        results["formula"].residuals("martingale"),
        results["arrays"].conf_int(kind="percentile"),
        results["quantile"].predict(rows),
    ]


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_each_format_opens(number):
    results, rows, expected = pickle.loads((STORED / f"format-{number}.pickle").read_bytes())
    for actual, stored in zip(answers(results, rows), expected, strict=True):
        assert_allclose(actual, stored, rtol=0.02, atol=1e-9)
    assert all("coef" in result.summary() for result in results.values())


def test_a_later_format_is_refused():
    state = aft.infer(np.positive, [0.0], [[1.0]], "sandwich").__getstate__()
    with pytest.raises(aft.InputError, match="later aftsmooth"):
        object.__new__(aft.Result).__setstate__(state | {"format": FORMAT + 1})


def store():
    data = aft.datasets.load_diabetic().iloc[::3]
    arrays = data[["trt"]].to_numpy(), np.ceil(data["time"]), data["status"]
    options = {"estimator": "logrank", "time_resolution": 1, "rng": 0, "cluster": data["id"]}
    results = {
        "formula": aft.fit(
            "Surv(time, status) ~ laser + scale(age)", data, strata="eye", cluster="id"
        ),
        "arrays": aft.fit_arrays(*arrays, variance=aft.Multiplier(n_draws=30), **options),
        "quantile": aft.fit_quantile("log(time) ~ age", data, cluster="id"),
        "infer": aft.infer(np.positive, [0.0], [[1.0]], "sandwich"),
    }
    results["joint"] = aft.joint({name: results[name] for name in ("formula", "quantile")})
    rows = data.head(3).to_dict("list")
    stored = pickle.dumps((results, rows, answers(results, rows)), protocol=5)
    (STORED / f"format-{FORMAT}.pickle").write_bytes(stored)


if __name__ == "__main__":
    store()
