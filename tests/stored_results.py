"""Results of every kind, and figures that draw on all that a result holds.

`python tests/stored_results.py FILE` stores them with the installed release. Each stored format
has one such file in stored/, which is never written again.
"""

import pickle
import sys
import tempfile
import warnings
from decimal import Decimal
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import aftsmooth as aft
from cases import ESTIMATORS, METHODS, trial
from simulation import spells
from workload import whole_months

CUT, KNOTS, EARLY = 2.5, [45.0, 55.0], np.array([1, 2])
SAMPLE = np.sin(np.arange(60.0))


def square(values):
    return values**2


def median_score(theta, weights):
    return [((theta[0] >= SAMPLE) - 0.5) @ weights]


def table():
    data = aft.datasets.load_pbc().iloc[::4].reset_index(drop=True)
    data = data[["id", "time", "status", "age", "sex", "bili", "albumin", "edema", "stage", "chol"]]
    return data.dropna(subset="stage").assign(
        grade=lambda d: pd.Categorical.from_codes(d["id"] % 3, ["low", "mid", "high"], True),
        band=lambda d: pd.cut(d["age"], [0, 45, 55, 100]),
        flag=lambda d: d["albumin"] > 3.5,
        day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d["id"] // 9, "D"),
        fee=lambda d: [Decimal(k % 3) / 2 for k in d["id"]],
        w=lambda d: 1 + d["id"] % 5 / 4,
        **{"blood level": lambda d: d["bili"]},
    )


FORMULAS = (
    "bs(age, df=4) + log(bili)",
    "bs(age, knots=KNOTS, degree=2)",
    "cr(age, df=3, constraints='center') + cc(albumin, df=2, constraints='center')",
    "poly(age, 2) + poly(bili, degree=2, raw=True)",
    "scale(age) + center(log(bili)) + standardize(albumin)",
    "C(edema, contr.sum) + C(grade, contr.poly)",
    "C(grade, contr.treatment('mid')) + C(edema, contr.helmert)",
    "C(grade, contr.diff) + C(sex, contr.SAS) + C(edema > 0, levels=[True, False])",
    "C(grade, [[1, 0], [0, 1], [-1, -2]])",
    "grade * age + band + flag",
    "grade:flag + `blood level`",
    "flag / age + Q('blood level'):sex",
    "I(bili > CUT) + np.log(age) + I(stage.isin(EARLY)) + {albumin ** 2}",
    "I(sex == 'f') + C(stage % 3) + square(albumin) + 2:age",
    "log(chol) + C(flag)",
)


def _results():
    data = table()

    def fit(right="age + log(bili)", **options):
        return aft.fit(f"Surv(time, status == 2) ~ {right}", data, **options)

    for right in FORMULAS:
        yield right, fit(right)
    for estimator in (*ESTIMATORS, square):
        for smooth in (True, False):
            label = getattr(estimator, "__name__", estimator)
            yield f"{label}, smooth={smooth}", fit(estimator=estimator, smooth=smooth)
    for name, method in METHODS.items():
        yield name, fit(variance=method, rng=0)
    yield "no variance", fit(variance=None, transform="identity")
    yield "Heller", fit(smooth=aft.Heller(), transform="log10")
    yield "fixed matrix", fit(smooth=np.diag([1e-4, 1e-2]))
    yield "one step", fit(estimator="buckley-james", max_iter=1)
    yield "not converged", fit(max_iter=1, init=[1, 1])
    yield "text strata", fit(strata="sex", cluster="day", weights="w")
    yield "interval strata", fit("log(bili)", strata="band", counts=1 + data["id"].to_numpy() % 2)
    yield "decimal strata", fit(strata="fee", cluster=[f"p{k // 2}" for k in range(len(data))])
    yield "lambda", fit(estimator=lambda s: s)
    yield "frame", aft.fit_arrays(data[["age", "bili"]], data["time"], data["status"] == 2)
    yield "cells", aft.fit_arrays(*trial(900, p=2), evaluation="sweeps")
    yield "months", aft.fit_arrays(*whole_months(400, n_binary=2), estimator="prentice")
    heart = aft.datasets.load_heart()
    yield "heart", aft.fit("Surv(start, stop, event) ~ transplant + age", heart, subject="id")
    *arrays, rows = spells.recurrent(40, np.random.default_rng(0))
    yield "recurrent", aft.fit_arrays(*arrays, **rows)
    yield "entry", aft.fit("Surv(age, age + time / 365, status == 2) ~ log(bili)", data)
    lost = data.assign(status=data["status"] * (data["id"] % 7 > 0))
    yield "no events", aft.fit("Surv(time, status == 2) ~ age + I(id % 7 == 0)", lost)
    yield (
        "late stratum",
        aft.fit(
            "Surv(age, age + time / 365, status == EARLY[1]) ~ log(bili) + strata(age > 55)", data
        ),
    )
    median = aft.fit_quantile("log(bili) ~ grade + scale(age)", data, 0.4, cluster="id")
    yield "quantile", median
    yield "quantile alone", aft.fit_quantile("age ~ 1", data)
    fits = {"a": fit(cluster="id"), "b": fit(cluster="id", estimator="logrank", smooth=False)}
    yield "joint", aft.joint(fits | {"c": median}, variance="quadrature")
    infer = partial(aft.infer, theta=[np.median(SAMPLE)], score_cov=[[15]], n_units=60, rng=0)
    yield "infer", infer(median_score)
    yield "infer lambda", infer(lambda theta, weights: median_score(theta, weights))


def new_rows(name):
    if name in ("cells", "months", "recurrent"):
        return np.array([[0.0, 1.0], [1.0, 0.0]])
    if name == "heart":
        return aft.datasets.load_heart()[2:6]
    return table().dropna().iloc[[3, 9, 20, 31]]


def without_data(name, result):
    """What summaries, tests and predictions give."""
    figures = {"coef": result.coef, "cov": result.cov, "n_iter": result.n_iter}
    figures |= {"names": result.names, "converged": result.converged, "n_obs": result.n_obs}
    figures |= {"draws": result.draws, "mc_error": result.mc_error}
    figures |= {"diagnostics": dict(result.diagnostics), "table": result.table().to_numpy()}
    if np.isfinite(result.se).all():
        figures["test"] = result.wald_test().p_value
    if isinstance(result, aft.JointResult):
        figures["common"] = result.common_effect("age").conf_int()
    if isinstance(result, aft.QuantileResult) and len(result.coef) > 1:
        figures["predicted"] = result.predict(new_rows(name))
    if name == "recurrent":
        figures["events"] = result.predict_events(new_rows(name), [0.5, 2])
    elif isinstance(result, aft.AFTResult):
        means = result.intercept
        figures["intercept"] = list(means.values()) if isinstance(means, dict) else means
        figures["survival"] = result.predict_survival(new_rows(name), [5, 900, 2000])
        figures["mean"] = result.predict_mean(new_rows(name), 1000)
        if np.isfinite(result.se).all() and name != "lambda":
            figures["limits"] = result.survival_interval(new_rows(name), [5, 60, 900])
    return figures


def with_data(name, result):
    """What needs the rows, or the user's function."""
    figures = {}
    if isinstance(result, aft.AFTResult):
        figures["residuals"] = result.residuals("martingale")
    if "lambda" not in name:
        figures["sandwich"] = result.with_variance("sandwich").cov
        figures["monte-carlo"] = result.with_variance("monte-carlo", n_draws=100, rng=0).se
        figures["multiplier"] = result.with_variance("multiplier", n_draws=15, rng=0).se
        if isinstance(result, aft.AFTResult):
            figures["score_norm"] = result.score_norm
    return figures


def other_objects():
    from aftsmooth.sklearn import AFTRegressor

    X, time, event = trial(60)
    fit = aft.fit_arrays(X, time, event, cluster=np.arange(60))
    other = aft.fit_arrays(*trial(60, 1), cluster=np.arange(60))
    model = AFTRegressor(aft.FlemingHarrington(1, 0.5), smooth=aft.Heller(0.2))
    model.fit(X, np.column_stack([time, event]))
    return {
        "settings": [*METHODS.values(), aft.Heller(0.5), aft.FlemingHarrington(1, 2)],
        "test": fit.wald_test(),
        "common": aft.joint({"a": fit, "b": other}).common_effect("x0"),
        "summary": fit.summary(),
        "regressor": (model, X[:3], model.predict(X[:3])),
    }


def _files():
    """Saved files of each kind, with and without data, and what each predicts."""
    data = table().dropna()
    formula = "Surv(time, status == 2) ~ ns(age, df=2) + log(bili) + grade"
    fit, path = aft.fit(formula, data, cluster="day"), aft.fit_path(formula, data, cv=2, rng=0)
    with tempfile.TemporaryDirectory() as folder:
        for result, with_rows in product((fit, path), (True, False)):
            result.save(file := Path(folder, "saved"), data=with_rows)
            yield file.read_bytes(), file_figures(result)
    yield pickle.dumps(path, 5), file_figures(path)


def file_figures(result):
    new = table().dropna()
    figures = {"coef": result.coef, "table": result.table().to_numpy()}
    return figures | {"median": result.predict_quantile(new, 0.2), "c": result.concordance(new)}


def store(path):
    warnings.simplefilter("ignore")
    entries = {
        name: (pickle.dumps(result, 5), without_data(name, result), with_data(name, result))
        for name, result in _results()
    }
    with open(path, "xb") as file:
        pickle.dump((entries, pickle.dumps(other_objects(), 5), list(_files())), file, 5)


if __name__ == "__main__":
    import stored_results  # so that a pickle names its functions by this module

    stored_results.store(sys.argv[1])
