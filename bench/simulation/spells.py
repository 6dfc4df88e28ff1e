"""Start-stop designs. Each takes n and a generator, and returns X, stop, event and options."""

import numpy as np

from .designs import ERRORS

EFFECTS = (0.5, -0.3)
AGE_EFFECTS = (0.05, -0.03)


def _covariates(n, rng):
    return np.column_stack([rng.random(n) < 0.5, rng.standard_normal(n)])


def _entering(n, X, failure, entry, limit):
    """The first n of those who live to enter."""
    rows = np.flatnonzero(failure > entry)[:n]
    stop = np.minimum(failure, limit)
    return X[rows], stop[rows], (failure <= limit)[rows], {"entry": entry[rows]}


def truncated(latest_entry, n, rng):
    """Entry up to 0.6 loses a fifth of the population, and up to 5 two thirds."""
    X = _covariates(6 * n, rng)
    failure = np.exp(X @ EFFECTS + 0.8 * ERRORS["normal"](rng, 6 * n))
    entry = rng.uniform(0, latest_entry, 6 * n)
    return _entering(n, X, failure, entry, entry + rng.uniform(0, 6, 6 * n))


def age_scale(n, rng):
    """Entry at 60 to 80, and up to eight years of follow-up. Lives are Gompertz's."""
    X = _covariates(3 * n, rng)
    baseline = 82 + 10 * np.log(np.exp(-8.2) + rng.exponential(size=3 * n))
    entry = rng.uniform(60, 80, 3 * n)
    return _entering(
        n, X, baseline * np.exp(X @ AGE_EFFECTS), entry, entry + rng.uniform(4, 8, 3 * n)
    )


def _lived_through(X, ends, rng):
    """X is (subjects, pieces, 2), and piece k lasts until ends[:, k], where follow-up stops."""
    starts = np.column_stack([np.zeros(len(X)), ends[:, :-1]])
    rate = np.exp(-X @ EFFECTS)
    used = np.cumsum((ends - starts) * rate, axis=1)
    left = np.exp(0.8 * ERRORS["normal"](rng, len(X)))[:, None] - (used - (ends - starts) * rate)
    failure, rows = starts + left / rate, (left > 0) & (ends > starts)
    options = {"entry": starts[rows], "subject": np.nonzero(rows)[0]}
    return X[rows], np.minimum(failure, ends)[rows], (failure <= ends)[rows], options


def switching(n, rng):
    """Treatment starts at a random time."""
    X, limit = np.zeros((n, 2, 2)), rng.uniform(1, 6, n)
    X[:, 1, 0], X[:, :, 1] = 1, rng.standard_normal((n, 1))
    return _lived_through(
        X, np.column_stack([np.minimum(rng.exponential(1.2, n), limit), limit]), rng
    )


def visits(n, rng):
    """The second covariate is measured again at each of up to six visits."""
    X = np.repeat(_covariates(n, rng)[:, None], 6, axis=1)
    X[:, :, 1] = 0.8 * X[:, :, 1] + 0.6 * rng.standard_normal((n, 6))
    return _lived_through(X, np.cumsum(rng.uniform(0.3, 0.7, (n, 6)), axis=1), rng)


def recurrent(n, rng):
    """A gamma frailty of variance 1/2, and a mean of u^1.5 events by the baseline age u."""
    X, limit = _covariates(n, rng), rng.uniform(0.5, 2.5, n)
    counts = rng.poisson(rng.gamma(2, 0.5, n) * (limit * np.exp(-X @ EFFECTS)) ** 1.5)
    subject = np.repeat(np.arange(n), counts + 1)
    event = np.r_[subject[1:] == subject[:-1], False]
    stop = limit[subject] * np.where(event, rng.random(len(event)) ** (1 / 1.5), 1)
    stop = stop[np.lexsort((stop, subject))]
    entry = np.where(np.roll(event, 1), np.roll(stop, 1), 0)
    return X[subject], stop, event, {"entry": entry, "subject": subject}
