"""Designs on which uncorrected methods fail: few events, few clusters, or a few telling rows.

Every function takes a random generator last, and returns X, time, event and options.
"""

import numpy as np

from .designs import ERRORS

EFFECTS = (0.6, 0.4, -0.4)


def _closed(log_failure, n_events, rng):
    """Staggered entry, and a closing date by which `n_events` have failed."""
    log_limit = np.log(rng.uniform(0.3, 1, len(log_failure)))
    log_limit += np.sort(log_failure - log_limit)[n_events - 1 : n_events + 1].mean()
    return np.exp(np.minimum(log_failure, log_limit)), log_failure <= log_limit


def trial(n, p, n_events, law, rng):
    X = rng.standard_normal((n, p))
    X[:, 0] = rng.random(n) < 0.5
    log_failure = X[:, :3] @ EFFECTS[:p] + ERRORS[law](rng, n)
    return X, *_closed(log_failure, n_events, rng), {}


def _with_errors(X, errors, rng, **options):
    """Two columns, and about 30% censoring."""
    failure, limit = np.exp(X @ EFFECTS[:2] + errors), np.exp(rng.normal(1, 1, len(X)))
    return X, np.minimum(failure, limit), failure <= limit, options


def centres(n_centres, size, rng):
    """Treatment goes by centre, and a fifth of the errors' variance is the centre's."""
    centre = np.repeat(np.arange(n_centres), rng.integers(size // 2, size * 3 // 2 + 1, n_centres))
    X = np.column_stack([centre % 2, rng.standard_normal(len(centre))])
    errors = 0.5 * rng.standard_normal(n_centres)[centre] + rng.standard_normal(len(centre))
    return _with_errors(X, errors, rng, cluster=centre)


def exposed(n_exposed, n, rng):
    X = np.column_stack([np.arange(n) < n_exposed, rng.standard_normal(n)])
    return _with_errors(X * [-1, 1], rng.standard_normal(n), rng)


def skewed(n, rng):
    X = np.column_stack([-rng.lognormal(0, 1.2, n), rng.standard_normal(n)])
    return _with_errors(X, rng.standard_normal(n), rng)


def plain(n, rng):
    X = np.column_stack([np.arange(n) % 2, rng.standard_normal(n)])
    return _with_errors(X, rng.standard_normal(n), rng)


def matched(size, n, rng):
    X = np.column_stack([np.arange(n) % 2, rng.standard_normal(n)])
    stratum = np.arange(n) // size
    errors = 0.5 * rng.standard_normal(n)[stratum] + rng.standard_normal(n)
    return _with_errors(X, errors, rng, strata=stratum)


def inverse_weights(n, rng):
    """Treatment follows a confounder that the model leaves out, and the weights undo that."""
    confounder = rng.standard_normal(n)
    chance = 1 / (1 + np.exp(-confounder))
    treated = rng.random(n) < chance
    X, weights = (
        np.column_stack([treated, rng.standard_normal(n)]),
        1 / np.where(treated, chance, 1 - chance),
    )
    return _with_errors(X, 0.5 * confounder + rng.standard_normal(n), rng, weights=weights)


def case_cohort(n, n_events, n_others, rng):
    X, time, event, _ = trial(n, 4, n_events, "extreme value", rng)
    share = n_others / (n - n_events)
    kept = event | (rng.random(n) < share)
    return X[kept], time[kept], event[kept], {"weights": np.where(event, 1, 1 / share)[kept]}


def stratified_months(n, p, n_events, rng):
    """Three strata, and times rounded to twenty steps."""
    X, strata = rng.standard_normal((n, p)), np.arange(n) % 3
    X[:, 0] = rng.random(n) < 0.5
    log_failure = X[:, :3] @ EFFECTS[:p] + 0.3 * strata + rng.standard_normal(n)
    time, event = _closed(log_failure, n_events, rng)
    steps = np.maximum(np.round(20 * time / time.max()), 1)
    return X, steps, event, {"strata": strata, "time_resolution": 1}


def fixed_follow_up(n, n_events, exposed_share, p, rng):
    """Two arms, in which everyone is followed equally long. Further columns have no effect."""
    X = rng.standard_normal((n, p))
    X[:, 0] = rng.random(n) > exposed_share
    failure = np.exp(EFFECTS[0] * X[:, 0] + ERRORS["extreme value"](rng, n))
    limit = np.sort(failure)[n_events - 1 : n_events + 1].mean()
    return X, np.minimum(failure, limit), failure <= limit, {}
