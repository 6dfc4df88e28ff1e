"""Designs for the model checks and the prediction intervals, whose true curves are known.

Each takes a random generator last, and returns X, time, event and options.
"""

from functools import partial

import numpy as np
from scipy import stats

from . import spells

LAWS = {"normal": stats.norm(), "extreme value": stats.gumbel_l()}
EFFECTS = np.array([0.5, 0.4, -0.4])
FAULTS = {
    None: lambda X, errors: errors,
    "a square": lambda X, errors: errors + 0.2 * X[:, 1] ** 2,
    "a log": lambda X, errors: errors + EFFECTS[2] * (2 * np.log(X[:, 2]) - X[:, 2]),
    "a wider spread": lambda X, errors: errors * (1 + 0.6 * X[:, 0]),
}


def study(n, rng, *, law="normal", censored=0.25, cluster_size=1, steps=None, fault=None):
    """A flag, a normal and a log-normal column. `steps` of rounding reach the median time."""
    cluster = np.arange(n) // cluster_size
    flag = (rng.random(n) < 0.5)[cluster]
    X = np.column_stack([flag, rng.standard_normal(n), rng.lognormal(0, 0.6, n)])
    shared = rng.standard_normal(n)[cluster] + rng.standard_normal(n)
    errors = LAWS[law].ppf(stats.norm.cdf(shared / np.sqrt(2)))
    failure = np.exp(X @ EFFECTS + FAULTS[fault](X, errors))
    centre = LAWS[law].median() - 0.23 + 1.5 * stats.norm.isf(censored)
    limit = np.exp(centre + rng.standard_normal(n))
    time, options = np.minimum(failure, limit), {"cluster": cluster} if cluster_size > 1 else {}
    if steps:
        step = np.median(time) / steps
        time, options["time_resolution"] = step * np.round(time / step), step
    return X, time, failure <= limit, options


def with_options(design, make, rng):
    X, time, event, options = design(rng)
    return X, time, event, options | make(len(time), rng)


def _strata_and_weights(n, rng):
    return {"strata": np.arange(n) % 3, "weights": rng.uniform(0.5, 2, n)}


def true_models(n):
    plain = partial(study, n)
    return {
        "light censoring": plain,
        "heavy censoring": partial(plain, censored=0.7),
        "extreme value": partial(plain, law="extreme value"),
        "clusters of 3": partial(plain, cluster_size=3),
        "rounded": partial(plain, steps=12),
        "strata and weights": partial(with_options, plain, _strata_and_weights),
        "delayed entry": partial(spells.truncated, 5, n),
        "visits": partial(spells.visits, n),
        "recurrent events": partial(spells.recurrent, n),
    }


def true_quantile(design, rows, q):
    """(rows, q) times, for a design of `true_models` with one event a subject."""
    if design in ("delayed entry", "visits"):
        return np.exp((rows @ spells.EFFECTS)[:, None] + 0.8 * stats.norm.ppf(q))
    return np.exp((rows @ EFFECTS)[:, None] + LAWS.get(design, LAWS["normal"]).ppf(q))
