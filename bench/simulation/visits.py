"""Interval-censored and grouped designs. Each returns the arguments of `fit_arrays`, by name."""

import numpy as np

EFFECTS = (0.5, -0.4, 0.0)
_SPREAD = 0.8
# Each has mean 0 and variance 1, but for t, whose quartiles are the normal's.
ERRORS = {
    "extreme value": lambda rng, n: (np.log(rng.exponential(size=n)) + 0.5772) / 1.2825,
    "its mirror image": lambda rng, n: -(np.log(rng.exponential(size=n)) + 0.5772) / 1.2825,
    "normal": lambda rng, n: rng.standard_normal(n),
    "t3": lambda rng, n: 0.88 * rng.standard_t(3, n),
    "two humps": lambda rng, n: rng.choice([-0.9, 0.9], n) + 0.436 * rng.standard_normal(n),
}


def lives(n, rng, errors="normal", p=3):
    X = np.column_stack([rng.random(n) < 0.5, rng.standard_normal((n, p - 1))])
    return X, np.exp(X[:, :3] @ EFFECTS + _SPREAD * ERRORS[errors](rng, n))


def between(time, visits):
    """The visits on each side of the times. `visits` has a row for each, or is common to all."""
    lower = np.where(visits < time[:, None], visits, 0).max(axis=1)
    return {"time": lower, "upper": np.where(visits >= time[:, None], visits, np.inf).min(axis=1)}


def _doubled_in_one_arm(X, rng):
    visits = rng.uniform(0.2, 0.8, (len(X), 6)).cumsum(axis=1)
    visits[X[:, 0] == 0, ::2] = np.nan
    return visits


SCHEMES = {
    "one visit": lambda X, rng: rng.uniform(0.1, 4, (len(X), 1)),
    "three visits": lambda X, rng: rng.uniform(0.2, 1.6, (len(X), 3)).cumsum(axis=1),
    "six common visits": lambda X, rng: 0.5 * np.arange(1, 7),
    "twice the visits in one arm": _doubled_in_one_arm,
}


def visited(scheme, errors, n, rng, *, p=3, stretch=1.0):
    """`stretch` lengthens the lives, and so makes failures rare."""
    X, time = lives(n, rng, errors, p)
    return {"X": X, **between(stretch * time, SCHEMES[scheme](X, rng))}


def in_centres(n_centres, rng, size=25):
    """Treatment is given by centre, and each centre has its own effect."""
    cluster = np.arange(n_centres).repeat(size)
    X, _ = lives(len(cluster), rng)
    X[:, 0] = cluster % 2
    errors = 0.3 * rng.standard_normal(n_centres)[cluster] + 0.75 * rng.standard_normal(len(X))
    time = np.exp(X @ EFFECTS + errors)
    return {"X": X, **between(time, SCHEMES["three visits"](X, rng)), "cluster": cluster}


def in_strata(n_strata, n, rng):
    X, time = lives(n, rng)
    strata = np.arange(n) % n_strata
    time *= np.exp(0.3 * np.sin(strata))
    return {"X": X, **between(time, SCHEMES["three visits"](X, rng)), "strata": strata}


def entering_late(n, rng):
    X, time = lives(3 * n, rng)
    entry = rng.uniform(0, 1.5, 3 * n)
    X, time, entry = (own[time > entry][:n] for own in (X, time, entry))
    visits = entry[:, None] + SCHEMES["three visits"](X, rng)
    return {"X": X, **between(time, visits), "entry": entry}


def in_steps(errors, n, rng, step=0.65):
    """The median time is two steps."""
    X, time = lives(n, rng, errors)
    steps = np.ceil(time / step)
    return {"X": X, "time": np.minimum(steps, 8), "event": steps <= 8, "rounding": "up"}


def monthly_panel(n, rng, errors="extreme value", months=12):
    """A row a month until failure. The second covariate is drawn afresh each month."""
    X = np.repeat(lives(n, rng)[0][:, None], months, axis=1)
    X[:, :, 1] = rng.standard_normal((n, months))
    age = np.exp(-X @ EFFECTS).cumsum(axis=1)
    last = (age < 5 * np.exp(1.2 * ERRORS[errors](rng, n))[:, None]).sum(axis=1)
    subject, month = np.nonzero(np.arange(months) <= last[:, None])
    rows = {"time": month + 1.0, "event": month == last[subject], "entry": month * 1.0}
    return {"X": X[subject, month], **rows, "subject": subject, "rounding": "up"}
