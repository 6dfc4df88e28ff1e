"""Short, seeded simulations. With 200 samples, coverage has a standard error of 0.015."""

import numpy as np
import pytest

import aftsmooth as aft
from cases import ESTIMATORS, quantile_data
from simulation import report, runner
from simulation.studies import STUDIES


def cell_of(study, name):
    return next(cell for cell in STUDIES[study]() if cell.name == name)


@pytest.mark.parametrize(
    ("study", "name", "n_samples"),
    [
        ("jin-shao-ying", "extreme value, n=100, 25%", 100),
        ("zeng-lin", "median, n=100", 100),
        ("wang-zhao-fu-1", "normal, n=100, 25%", 100),
        ("tian", "n=200, 25%", 100),
        ("johnson-strawderman", "x2/1, theta=1, 25%", 300),
        ("rounding", "months, n=2000, effect 0.05, p=1", 300),
        ("few-events", "n=100, p=10, 50 events, extreme value", 100),
        ("few-units", "8 clusters", 150),
        ("rounding", "strays, n=300, effect 0.05, p=3", 300),
    ],
)
def test_a_cell_of_each_study(study, name, n_samples):
    table = report.with_published(study, runner.run(cell_of(study, name), n_samples), n_samples)
    assert report.digest(table).startswith(study)
    table = table[~table["method"].str.endswith("uncorrected")]
    noise = 1 / np.sqrt(n_samples)
    assert (table["bias"].abs() < 3.5 * noise * table["se"]).all()
    table = table.dropna(subset="see")
    assert table["cp"].min() >= 0.95 - 3 * 0.218 * noise
    assert ((table["see"] / table["se"] - 1).abs() < 0.05 + 3 * 0.71 * noise).all()


@pytest.mark.filterwarnings("ignore::aftsmooth.ConvergenceWarning", "ignore:.*handful")
def test_smoothed_buckley_james_converges_where_the_classical_one_does_not():
    cell, failures = cell_of("wang-zhao-fu-2", "normal, n=50, 50%"), 0
    for seed in range(1000):
        data = cell.sample(np.random.default_rng(seed))
        failures += not aft.fit_arrays(*data, estimator="buckley-james", max_iter=30).converged
    assert failures <= 2
    assert runner.run(cell, 50).set_index("method").loc["classical", "failed"].min() >= 5


def assert_covers(fits, truth):
    z = np.array([(fit.coef - truth) / fit.se for fit in fits])
    assert 0.915 <= np.mean(np.abs(z) < 1.96) <= 0.98
    assert np.abs(z.std(axis=0) - 1).max() < 0.17


def clustered_weighted_strata(seed):
    """Cluster-level covariate and frailty; censored rows are sampled at one in two."""
    rng, n = np.random.default_rng(seed), 600
    cluster, strata = np.arange(n) // 3, np.arange(n) % 2
    X = np.column_stack([rng.integers(0, 2, n)[cluster], rng.standard_normal(n)])
    errors = (rng.standard_normal(n)[cluster] + rng.standard_normal(n)) * (0.5 + 0.3 * strata)
    failure, limit = np.exp(X @ [0.5, -0.3] + strata + errors), rng.uniform(0, 8, n)
    event = failure <= limit
    kept = event | (rng.random(n) < 0.5)
    design = {"cluster": cluster[kept], "strata": strata[kept], "weights": 2.0 - event[kept]}
    return (X[kept], np.minimum(failure, limit)[kept], event[kept]), design


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_coverage_with_clusters_strata_and_weights(estimator):
    samples = map(clustered_weighted_strata, range(200))
    assert_covers([aft.fit_arrays(*d, estimator=estimator, **o) for d, o in samples], [0.5, -0.3])


def test_quantile_coverage_under_heteroscedasticity():
    fits = [
        aft.fit_quantile("y ~ a + b", quantile_data(400, seed), weights="w") for seed in range(200)
    ]
    assert_covers(fits, [1, 1, -1])
