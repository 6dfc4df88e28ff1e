"""What stored_results.py leaves out: saved files of every kind, and the smaller public objects.

`python tests/stored_extras.py FILE` stores them with the installed release. Each stored format
from 2 on has one such file in stored/, which is never written again.
"""

import pickle
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import aftsmooth as aft
import stored_results
from cases import METHODS, trial
from simulation import small_samples

SAVED = (
    "grade * age + band + flag",
    "logrank, smooth=True",
    "buckley-james, smooth=False",
    "text strata",
    "importance",
    "cells",
    "months",
    "heart",
    "recurrent",
    "entry",
    "no events",
    "late stratum",
    "quantile",
    "joint",
    "infer lambda",
)


def _files():
    """Each file's name, whether it has the data, its bytes, and its figures."""
    results = {name: result for name, result in stored_results._results() if name in SAVED}
    with tempfile.TemporaryDirectory() as folder:
        for (name, result), data in product(results.items(), (True, False)):
            result.save(file := Path(folder, "saved"), data=data)
            yield name, data, file.read_bytes(), file_figures(name, aft.load(file), data)


def file_figures(name, result, data):
    figures = stored_results.without_data(name, result) | {"text": str(result.summary())}
    return figures | (stored_results.with_data(name, result) if data else {})


def _objects():
    from aftsmooth.sklearn import AFTRegressor

    X, time, event = trial(90)
    fit = aft.fit_arrays(X, time, event, cluster=np.arange(90) // 3)
    other = aft.fit_arrays(*trial(90, 1), cluster=np.arange(90) // 3)
    *pairs, design = small_samples.matched(2, 120, np.random.default_rng(0))
    y = np.column_stack([time, event])
    model = AFTRegressor(variance=aft.Quadrature).fit(X, y)
    return {
        "test": fit.wald_test(),
        "common effect": aft.joint({"a": fit, "b": other}).common_effect("x0"),
        "concordance": fit.concordance(),
        "summary": fit.summary(),
        "check": fit.check(),
        "check's summary": fit.check().summary(),
        "settings": [*METHODS.values(), aft.Heller(), aft.FlemingHarrington(1, 2)],
        "matched pairs": aft.fit_arrays(*pairs, **design),
        "one penalty": aft.fit_path_arrays(X, time, event, cv=None).at(0.05),
        "regressor": model,
        "penalised regressor": AFTRegressor(penalty=0.05).fit(X, y),
        "curve": model.predict_survival_function(X[:1])[0],
        "error": aft.InputError("text"),
        "functions": [
            partial(function)
            for function in (aft.fit, aft.fit_arrays, aft.fit_path, aft.fit_path_arrays)
        ]
        + [aft.fit_quantile, aft.joint, aft.infer, aft.load, aft.show_config],
    }


def object_figures(name, stored):
    if name == "functions":
        return {"text": [getattr(own, "func", own).__name__ for own in stored]}
    if name == "curve":
        return {"heights": stored.y}
    if name.endswith("regressor"):
        return {"predicted": stored.predict(trial(5)[0])}
    html = getattr(stored, "_repr_html_", str)
    return {"text": [type(stored).__name__, repr(stored), html()]}


def store(path):
    warnings.simplefilter("ignore")
    objects = {
        name: (pickle.dumps(own, 5), object_figures(name, own)) for name, own in _objects().items()
    }
    with open(path, "xb") as file:
        pickle.dump((list(_files()), objects), file, 5)


if __name__ == "__main__":
    store(sys.argv[1])
