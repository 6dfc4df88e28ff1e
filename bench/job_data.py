"""Simulated tables of the kinds that people wait for. The AFT model holds in each."""

from typing import NamedTuple

import numpy as np


class Job(NamedTuple):
    X: np.ndarray
    time: np.ndarray
    event: np.ndarray
    roles: dict  # any of entry, subject and strata
    truth: np.ndarray  # of every column
    n_levels: int = 0  # the last columns, which are a factor's indicators

    @property
    def arrays(self):
        return self.X, self.time, self.event

    @property
    def n_bytes(self):
        return self.X.nbytes + 8 * len(self.time) * (2 + len(self.roles))


def _levels(rng, n, sizes):
    """Each row's level. The first is the largest, as a reference should be."""
    return rng.choice(len(sizes), n, p=np.sort(sizes)[::-1] / np.sum(sizes))


def _with_factor(X, truth, level, effects):
    indicators = level[:, None] == np.arange(1, len(effects))
    return np.hstack([X, indicators]), np.r_[truth, effects[1:] - effects[0]]


def _biobank(rng, n):
    """Five conditions, nine skewed assays, thirteen other measurements, and 22 centres."""
    conditions = rng.random((n, 5)) < [0.5, 0.3, 0.12, 0.08, 0.04]
    assays = rng.lognormal(0, np.linspace(0.25, 1.1, 9), (n, 9))
    X = np.hstack([conditions, assays, rng.standard_normal((n, 13))])
    truth = np.zeros(27)
    truth[[0, 1, 2, 3, 5, 13, 14, 15]] = -0.4, -0.2, -0.5, -0.3, -0.15, -0.03, -0.3, 0.1
    centre = _levels(rng, n, np.r_[np.geomspace(40, 14, 19), 4, 2, 0.7])
    return _with_factor(X, truth, centre, rng.normal(0, 0.1, 22))


def cohort(rng, n=500_000, event_share=0.03):
    """A biobank on the age scale: people enter between 40 and 70, and stay for up to 15 years."""
    X, truth = _biobank(rng, int(1.3 * n))
    truth /= 5
    entry = rng.uniform(40, 70, len(X))
    leave = entry + np.minimum(rng.uniform(10, 15, len(X)), 0.02 + rng.exponential(120, len(X)))
    life = np.exp(X @ truth) * rng.weibull(6, len(X))
    life *= np.quantile(leave / life, 1 - 1.45 * event_share)
    seen = np.flatnonzero(life > entry + 1e-3)[:n]
    time, event = np.minimum(life, leave)[seen], (life <= leave)[seen]
    return Job(X[seen], time, event, {"entry": entry[seen]}, truth, 21)


def follow_up(rng, n=500_000, event_share=0.03):
    """The same people, on the time since they entered."""
    X, truth = _biobank(rng, n)
    life, leave = np.exp(X @ truth) * rng.weibull(1.3, n), rng.uniform(10, 15, n)
    life *= np.quantile(leave / life, 1 - event_share)
    return Job(X, np.minimum(life, leave), life <= leave, {}, truth, 21)


def _customer_months(rng, n, store_effects, sizes):
    """A row for each month that a customer stays, about twelve each; and the rows' stores."""
    months, store = 24, _levels(rng, n, sizes)
    truth = np.array([0.2, 0.35, -0.25, 0.3, -0.35, 0.2])
    X = np.empty((n, months, 6))
    X[..., 0] = rng.standard_normal((n, 1))
    X[..., 1] = rng.random((n, 1)) < 0.45
    X[..., 2] = rng.gamma(6, 1 / 6, (n, 1))
    X[..., 3] = rng.normal(0, 0.7, (n, 1)) + rng.normal(0, 0.7, (n, months))  # usage
    X[..., 4] = rng.poisson(0.25, (n, months))  # complaints
    X[..., 5] = rng.random((n, months)) < 0.2  # an offer
    ageing = np.exp(-X @ truth - store_effects[store, None])
    age, life = ageing.cumsum(axis=1), 42 * rng.weibull(1.15, (n, 1))
    is_seen = (age - ageing < life) & (np.arange(months) < rng.integers(6, months + 1, (n, 1)))
    subject, month = is_seen.nonzero()
    spare = ((age - life) / ageing)[is_seen]  # of the month, after the customer left
    time = month + np.clip(1 - spare, 1e-4, 1)
    roles = {"entry": month.astype(float), "subject": subject}
    return Job(X[is_seen], time, spare >= 0, roles, truth), store[subject]


def panel(rng, n=250_000):
    """Three million customer-months, with three covariates that change."""
    return _customer_months(rng, n, np.zeros(1), np.ones(1))[0]


def strata(rng, n=80_000, n_stores=2000):
    """A million customer-months, in stores of unequal size."""
    effects, sizes = rng.normal(0, 0.25, n_stores), rng.lognormal(0, 1, n_stores)
    job, store = _customer_months(rng, n, effects, sizes)
    return job._replace(roles=job.roles | {"strata": store})


def factor(rng, n=10_000, n_stores=100):
    """120,000 customer-months, with a coefficient for each store that has any events."""
    effects, sizes = rng.normal(0, 0.25, n_stores), rng.lognormal(0, 1, n_stores)
    job, store = _customer_months(rng, n, effects, sizes)
    has_events = np.bincount(store, job.event, n_stores) > 0
    kept = has_events[store]
    level = (np.cumsum(has_events) - 1)[store[kept]]
    X, truth = _with_factor(job.X[kept], job.truth, level, effects[has_events])
    roles = {role: values[kept] for role, values in job.roles.items()}
    return Job(X, job.time[kept], job.event[kept], roles, truth, has_events.sum() - 1)


def one_hot(rng, n=50_000, n_levels=300):
    """A row for each customer, with twenty measurements and postcodes of unequal size."""
    postcode = _levels(rng, n, rng.lognormal(0, 0.6, n_levels))
    numbers, effects = rng.standard_normal((n, 20)), rng.normal(0, 0.25, n_levels)
    X, truth = _with_factor(numbers, 0.25 * np.cos(np.arange(20)), postcode, effects)
    life, leave = np.exp(X @ truth + effects[0]) * rng.weibull(1.2, n), rng.uniform(0, 1, n)
    return Job(X, np.minimum(life, leave), life <= leave, {}, truth, n_levels - 1)


def trial(rng, n=200):
    """One sample of a simulation study, which fits a thousand of them."""
    X = np.column_stack([rng.random(n) < 0.5, rng.standard_normal((n, 3))])
    truth = np.array([0.5, 0.25, -0.25, 0])
    life, leave = np.exp(X @ truth) * rng.weibull(1.2, n), rng.uniform(0, 3, n)
    return Job(X, np.minimum(life, leave), life <= leave, {}, truth)
