"""The data of each study. Every function takes a random generator and returns fit arguments."""

from functools import cache

import numpy as np
from scipy import optimize, stats

import aftsmooth as aft
from workload import whole_months

ERRORS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "logistic": lambda rng, n: rng.logistic(size=n),
    "extreme value": lambda rng, n: np.log(rng.exponential(size=n)),
    "mixture": lambda rng, n: rng.standard_normal(n) * np.where(rng.random(n) < 0.1, 3, 1),
    "log-Weibull": lambda rng, n: 2 * np.log(rng.exponential(size=n)),
}
LIVER_COEF = {"edema": -0.898, "age": -0.026, "albumin": 1.533, "bili": -0.593, "protime": -2.428}


def jin(rng, n, law):
    """The design of Jin, Shao and Ying, and of Wang, Zhao and Fu."""
    X = np.column_stack([rng.random(n) < 0.5, rng.normal(0, 0.5, n)])
    return X, np.exp(2 + X.sum(axis=1) + ERRORS[law](rng, n))


def zeng_lin(rng, n, law):
    X = np.column_stack([rng.random(n), rng.random(n) < 0.5])
    return X, np.exp(X @ [1, -1] + ERRORS[law](rng, n) * (0.5 if law == "normal" else 1))


@cache
def _liver_covariates():
    data = aft.datasets.load_pbc()[list(LIVER_COEF)].dropna().to_numpy()
    return np.column_stack([data[:, :2], np.log(data[:, 2:])])


def liver(rng, n):
    X = _liver_covariates()[:n]
    return X, np.exp(13.73 + X @ [*LIVER_COEF.values()] + rng.normal(0, 0.947**0.5, n))


def gumbel_pairs(rng, n, dependence):
    """Adjacent rows are a cluster. The hazard is exp(x1 + x2 / 2), so the coefficients are < 0."""
    X = np.column_stack([rng.random(n) < 0.5, stats.truncnorm.rvs(-2, 2, size=n, random_state=rng)])
    first, level = rng.random((2, n // 2))
    tilt = 1 + dependence * (1 - 2 * first)
    second = 2 * level / (tilt + np.sqrt(tilt**2 - 4 * (tilt - 1) * level))
    return X, -np.log1p(-np.column_stack([first, second]).ravel()) / np.exp(X @ [1, 0.5])


@cache
def _censoring_limit(design, percent, *arguments):
    rng = np.random.default_rng(0)
    failure = np.concatenate([design(rng, *arguments)[1] for _ in range(500)])
    return optimize.brentq(lambda c: np.minimum(failure / c, 1).mean() - percent / 100, 1e-9, 1e12)


def censored(design, percent, arguments, rng):
    """The design's data under uniform censoring of the given percentage."""
    X, failure = design(rng, *arguments)
    limit = np.inf
    if percent:
        limit = rng.uniform(0, _censoring_limit(design, percent, *arguments), len(X))
    return X, np.minimum(failure, limit), failure <= limit


def heteroscedastic(n, rng):
    x1, x2 = rng.standard_normal(n), 1.0 * (rng.random(n) < 0.5)
    return "y ~ x1 + x2", {"y": x1 + x2 + rng.normal(0, np.abs(x1) ** 0.5), "x1": x1, "x2": x2}


def rounded(n, effect, n_binary, form, rng):
    X, months, event = whole_months(n, effect, n_binary, seed=rng)
    if form == "years":
        return X, np.round(months / 12, 4), event
    if form == "strays":
        months = months + (rng.random(n) < 0.01) * rng.uniform(-0.5, 0.5, n)
    return X, months, event


def tenure(n, direction, law, rng):
    """A median life of about six months, with every time rounded up or down to whole months."""
    X = np.column_stack([rng.random(n) < 0.5, rng.standard_normal(n)])
    failure = 6 * np.exp(X @ [0.3, -0.2] + 0.8 * ERRORS[law](rng, n))
    limit = rng.uniform(0, 36, n)
    rounded = {"up": np.ceil, "down": np.floor}[direction]
    return X, rounded(np.minimum(failure, limit)), failure <= limit
