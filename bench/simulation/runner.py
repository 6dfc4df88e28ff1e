"""Running a cell's samples, on any executor, and summing them up."""

import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd

import aftsmooth as aft

CHUNK = 25


def _run_samples(cell, numbers):
    records = []
    for number in numbers:
        rng = np.random.default_rng([zlib.crc32(cell.name.encode()), number])
        with warnings.catch_warnings():
            # Such fits are counted, and stay in every figure.
            warnings.simplefilter("ignore", aft.ConvergenceWarning)
            fits = cell.analyse(cell.sample(rng), rng)
        for method, fit in fits.items():
            for k, (name, value) in enumerate(cell.truth.items(), cell.first):
                records.append((method, name, fit.coef[k] - value, fit.se[k], not fit.converged))
    return records


def run(cell, n_samples=1000, executor=None):
    """A row for each method and coefficient. No figure depends on the executor.

    `re` is the first method's mean squared error over this one's, and `failed` counts the fits
    that gave a warning.
    """
    chunks = [range(k, min(k + CHUNK, n_samples)) for k in range(0, n_samples, CHUNK)]
    task = partial(_run_samples, cell)
    if executor is None:
        parts = map(task, chunks)
    else:
        parts = (future.result() for future in [executor.submit(task, chunk) for chunk in chunks])
    columns = ["method", "coefficient", "error", "se", "failed"]
    samples = pd.DataFrame([record for part in parts for record in part], columns=columns)
    size = samples["error"].abs() / samples["se"]
    samples = samples.assign(square=samples["error"] ** 2, cp=size < 1.95996, cp90=size < 1.64485)
    table = samples.groupby(["method", "coefficient"], sort=False).agg(
        bias=("error", "mean"),
        se=("error", "std"),
        see=("se", "mean"),
        cp=("cp", "mean"),
        cp90=("cp90", "mean"),
        re=("square", "mean"),
        failed=("failed", "sum"),
    )
    table["re"] = table["re"].groupby("coefficient").transform("first") / table["re"]
    table.loc[table["see"].isna(), ["cp", "cp90"]] = np.nan
    return table.reset_index().assign(cell=cell.name)
