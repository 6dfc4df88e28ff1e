"""Running a cell's samples, on any executor, and summing them up."""

import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd

import aftsmooth as aft

CHUNK = 25
_NO_ESTIMATE = "no events", "hazard needs at least", "Too few events"


def _run_samples(cell, numbers):
    records = []
    for number in numbers:
        rng = np.random.default_rng([zlib.crc32(cell.name.encode()), number])
        with warnings.catch_warnings():
            # Such fits are counted, and stay in every figure.
            warnings.simplefilter("ignore", aft.ConvergenceWarning)
            warnings.simplefilter("ignore", aft.DataWarning)
            fits = _fits_of_a_usable_sample(cell, rng)
        for method, fit in fits.items():
            shown = fit._columns(0.95)
            for k, (name, value) in enumerate(cell.truth.items(), cell.first):
                error, reach = fit.coef[k] - value, shown["upper"][k] - fit.coef[k]
                records.append((method, name, value, error, fit.se[k], reach, not fit.converged))
    return records


def _fits_of_a_usable_sample(cell, rng):
    """A sample in which some group has no events has no estimate, and is drawn again."""
    while True:
        try:
            return cell.analyse(cell.sample(rng), rng)
        except aft.InputError as error:
            if not any(text in str(error) for text in _NO_ESTIMATE):
                raise


def run(cell, n_samples=1000, executor=None):
    """A row for each method and coefficient. No figure depends on the executor.

    `se` is the estimates' own spread, and `see` their mean standard error. `median` is the median
    estimate over the truth, and `width` the median interval over 2 * 1.96 * se. `re` is the first
    method's mean squared error over this one's, and `failed` counts the fits that did not converge.
    """
    chunks = [range(k, min(k + CHUNK, n_samples)) for k in range(0, n_samples, CHUNK)]
    task = partial(_run_samples, cell)
    if executor is None:
        parts = map(task, chunks)
    else:
        parts = (future.result() for future in [executor.submit(task, chunk) for chunk in chunks])
    columns = ["method", "coefficient", "truth", "error", "se", "reach", "failed"]
    samples = pd.DataFrame([record for part in parts for record in part], columns=columns)
    error = samples["error"]
    ratio = 1 + error / samples["truth"].where(samples["truth"] != 0)
    samples = samples.assign(square=error**2, cp=error.abs() < samples["reach"], ratio=ratio)
    table = samples.groupby(["method", "coefficient"], sort=False).agg(
        bias=("error", "mean"),
        se=("error", "std"),
        see=("se", "mean"),
        cp=("cp", "mean"),
        median=("ratio", "median"),
        width=("reach", "median"),
        re=("square", "mean"),
        failed=("failed", "sum"),
    )
    table["re"] = table["re"].groupby("coefficient").transform("first") / table["re"]
    table["width"] /= 1.96 * table["se"]
    table["cp"] = table["cp"].where(table["see"].notna())
    return table.reset_index().assign(cell=cell.name)
