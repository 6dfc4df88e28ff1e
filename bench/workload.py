"""The benchmark workload and its awkward variants."""

from typing import NamedTuple

import numpy as np


class Data(NamedTuple):
    X: np.ndarray
    time: np.ndarray
    event: np.ndarray

    @property
    def n_bytes(self):
        return sum(array.nbytes for array in self)

    @property
    def formula(self):
        return "Surv(time, event) ~ " + " + ".join(f"x{k}" for k in range(self.X.shape[1]))

    def frame(self):
        import pandas as pd

        covariates = pd.DataFrame(self.X).add_prefix("x")
        return covariates.assign(time=self.time, event=self.event.astype(int))


def workload(n, p=5, *, shape="plain", seed=0):
    """One Bernoulli(1/2) column and p - 1 normal ones; log T = 2 + 0.5 sum(x) + N(0, 1).

    Censoring is uniform on (0, 60), about 29% at p = 5. `shape` changes one thing about it.
    """
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X[:, 0] = rng.random(n) < 0.5
    if shape == "log-normal covariate":
        X[:, 1] = np.exp(X[:, 1])
    if shape == "very skewed log-normal covariate":
        X[:, 1] = np.exp(2 * X[:, 1]) / 50
    if shape == "huge leverage":
        X[:5, 1:] *= 300
    errors = rng.standard_cauchy(n) if shape == "Cauchy errors" else rng.standard_normal(n)
    failure = np.exp(np.clip(2 + 0.5 * X.sum(axis=1) + errors, -700, 700))
    censoring = rng.uniform(0, 1.8 if shape == "95% censoring" else 60, n)
    time, event = np.minimum(failure, censoring), failure <= censoring
    order = np.argsort(time) if shape == "sorted input" else slice(None)
    return Data(X[order], time[order], event[order])


AWKWARD_SHAPES = (
    "log-normal covariate",
    "huge leverage",
    "Cauchy errors",
    "95% censoring",
    "sorted input",
)


def whole_months(n, effect=0.05, n_binary=1, *, seed=0):
    """Binary covariates, a median life of 6 months, and times recorded in whole months.

    The first covariate has the coefficient `effect`, and the others none.
    """
    rng = np.random.default_rng(seed)
    X = (rng.random((n, n_binary)) < 0.5).astype(float)
    failure = 6 * np.exp(effect * X[:, 0] + 0.8 * rng.standard_normal(n))
    censoring = rng.uniform(0, 36, n)
    months = np.maximum(np.round(np.minimum(failure, censoring)), 1)
    return Data(X, months, failure <= censoring)


def cohort(seed=0):
    """Like Zeng and Lin's cohort: 11,526 rows, 774 events, four binary covariates of five."""
    rng = np.random.default_rng(seed)
    n = 11_526
    X = np.column_stack([rng.random((n, 4)) < [0.5, 0.3, 0.25, 0.1], rng.standard_normal(n)])
    log_failure = X @ [-0.5, -0.4, -0.3, -0.6, -0.2] + np.log(rng.exponential(size=n))
    log_censoring = np.log(rng.uniform(0.5, 1, n))
    log_censoring += np.sort(log_failure - log_censoring)[773:775].mean()
    return Data(X, np.exp(np.minimum(log_failure, log_censoring)), log_failure <= log_censoring)


def closed_study(n, p, n_events, kind="normal", seed=0):
    """Everyone enters at once, and the study closes when `n_events` have failed."""
    rng = np.random.default_rng(seed)
    if kind == "normal":
        X = rng.standard_normal((n, p))
    elif kind == "rare flags":
        X = 1.0 * (rng.random((n, p)) < 0.05)
    else:
        X = 1.0 * (rng.integers(0, p + 1, (n, 1)) == np.arange(p))
    effects = 0.5 * np.cos(np.arange(p)) / (np.sqrt(p / 2) if kind == "normal" and p > 2 else 1)
    failure = np.exp(X @ effects + np.log(rng.exponential(size=n)))
    closing = np.partition(failure, n_events)[n_events]
    return Data(X, np.minimum(failure, closing), failure < closing)


def many_levels(n, n_levels, n_rare, seed=0):
    """A factor's indicators. The last level has `n_rare` rows, which fail; or its share, for 0."""
    rng = np.random.default_rng(seed)
    level = rng.integers(0, n_levels - bool(n_rare), n)
    level[:n_rare] = n_levels - 1
    failure = np.exp(0.3 * np.cos(level) + rng.standard_normal(n))
    censoring = np.where(np.arange(n) < n_rare, np.inf, rng.uniform(0, 6, n))
    X = 1.0 * (level[:, None] == np.arange(1, n_levels))
    return Data(X, np.minimum(failure, censoring), failure <= censoring)


def many_columns(n, p, seed=0, *, spread=0.0):
    """Six effects of 0.6 among normal columns, each correlated 0.5 with the next; 35% censored.

    The first column multiplies the errors' spread by exp(`spread` x), which no model here allows.
    """
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    for k in range(1, p):
        X[:, k] = 0.5 * X[:, k - 1] + 0.75**0.5 * X[:, k]
    errors = rng.standard_normal(n) * np.exp(spread * X[:, 0])
    failure = np.exp(X[:, : 6 * (p // 6) : p // 6] @ (0.6 * (-1.0) ** np.arange(6)) + errors)
    censoring = np.exp(rng.normal(0.9, 1.5, n))
    return Data(X, np.minimum(failure, censoring), failure <= censoring)
