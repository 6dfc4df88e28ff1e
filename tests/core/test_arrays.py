import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from aftsmooth import _core
from aftsmooth._design.sample import Sample
from aftsmooth._families.rank.estimators.gehan import GEHAN
from aftsmooth._families.rank.scores.routing import route_for
from aftsmooth._families.rank.scores.smoothed import SmoothedScore
from cases import assert_close, kernel_cases


@given(case=kernel_cases(5000))
def test_dense_products_equal_numpys(build, case):
    x, p = case.x, len(case.x)
    lower, coef = np.tril(np.cos(np.arange(p * p)).reshape(p, p)), np.linspace(-1, 1, p)
    assert_close(_core.residuals(case.e, x, coef, 2), case.e - coef @ x, 1e-13)
    assert_close(_core.cross(x, x, case.weight, 2), (x * case.weight) @ x.T, 1e-13)
    assert_close(_core.cross(x, case.u[:2], None, 2), x @ case.u[:2].T, 1e-13)
    assert_close(_core.square_lengths(lower, x, 2), np.square(lower @ x).sum(axis=0), 1e-13)
    product = x.copy()
    _core.lower_product(lower, product, product, 2)
    assert_close(product, lower @ x, 1e-13)


@given(case=kernel_cases(600))
def test_centring_by_stratum_equals_numpys(build, case):
    order = np.argsort(case.e)
    x, origin = _core.transposed(case.x.T, order, 2)
    assert_array_equal(origin, case.x[:, order[0]])
    assert_array_equal(x, case.x[:, order] - origin[:, None])
    sums = _core.stratum_sums(x, case.weight, case.bounds, 2)
    assert_close(sums, np.add.reduceat(x * case.weight, case.bounds[:-1], axis=1), 1e-13)
    expected = x - sums.repeat(np.diff(case.bounds), axis=1)
    _core.subtract_by_stratum(x, sums, case.bounds, 2)
    assert_array_equal(x, expected)


@given(case=kernel_cases())
def test_cluster_sums_equal_numpys(case):
    cluster, rows = np.arange(len(case.e)) * 7 % 5, np.argsort(case.e)
    members = cluster[:, None] == np.arange(5)
    sums = _core.cluster_sums(case.x, rows, case.weight, cluster, 5, 2)
    assert_close(sums, (case.x[:, rows] * case.weight) @ members, 1e-13)


@given(case=kernel_cases(600))
def test_distinct_rows_equal_numpys(case):
    table = np.vstack([case.x, case.e, case.event, case.strata]).T + 0.0
    n_kinds = len(np.unique(table, axis=0))
    firsts, kinds = _core.distinct_rows(case.x, case.e, case.event, case.bounds, n_kinds)
    assert len(firsts) == n_kinds
    assert_array_equal(table[firsts][kinds], table)
    assert _core.distinct_rows(case.x, case.e, case.event, case.bounds, n_kinds - 1) is None


@given(case=kernel_cases())
def test_concordance_equals_a_count_of_all_pairs(case):
    order = np.lexsort((case.event, -case.e, case.strata))
    time, event, weight = case.e[order], case.event[order], case.weight[order]
    parts = np.split(case.x[0], case.bounds[1:-1])
    rank = np.concatenate([np.unique(own, return_inverse=True)[1] for own in parts])
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = event[:, None] * outlives * (case.strata == case.strata[:, None])
    agreeing = pairs * (np.sign(rank - rank[:, None]) + 1) / 2
    expected = [(own + own.T) @ weight for own in (agreeing, pairs)]
    found = _core.concordant_pairs(time, event, rank, weight, case.bounds)
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("n", [5, 999, 70_000])
@pytest.mark.parametrize("law", ["standard_normal", "standard_cauchy", "poisson"])
def test_order_statistics_equal_a_sorts(n, law):
    values = getattr(np.random.default_rng(n), law)(size=n) ** 3.0
    ranks = np.array([n - 1, 0, n // 2, n // 4, 1])
    assert_array_equal(_core.order_statistics(values, ranks), np.sort(values)[ranks])


@given(case=kernel_cases(5000))
def test_event_moments_equal_numpys(build, case):
    squares, sums, largest = _core.event_moments(case.x, case.event, case.weight, case.bounds, 2)
    terms = np.vstack([np.ones(len(case.e)), case.x]) * case.weight * case.event
    assert_close(squares, terms[1:] @ case.x.T, 1e-13)
    assert_close(sums.T, np.add.reduceat(terms, case.bounds[:-1], axis=1), 1e-13)
    assert largest == pytest.approx(np.square(case.x).sum(axis=0).max())


@pytest.mark.parametrize("p", [1, 2, 7, 40])
def test_small_matrices_equal_numpys(build, p):
    matrix = np.random.default_rng(p).standard_normal((p, p))
    assert_close(_core.inverse_or_nan(matrix), np.linalg.inv(matrix), 1e-11)
    assert np.isnan(_core.inverse_or_nan(0 * matrix)).all()
    least = np.linalg.eigvalsh(matrix @ matrix.T)[0]
    assert _core.has_eigenvalues_above(matrix @ matrix.T, 0.999 * least)
    assert not _core.has_eigenvalues_above(matrix @ matrix.T, 1.001 * least)


@pytest.mark.parametrize("p", [2, 11])
def test_cells_keep_each_strata_weight_and_means(build, p):
    rng, n = np.random.default_rng(p), 3000
    x, e, weight = rng.standard_normal((p, n)), rng.standard_normal(n), rng.uniform(1, 2, n)
    event, bounds = (rng.random(n) < 0.5).astype(np.uint8), np.array([0, 50, 1000, n])
    sample = Sample(x, e, event, weight, bounds, n, 1500)
    smoothed = SmoothedScore(sample, GEHAN, route_for(sample, GEHAN, "sweeps"))
    smoothed.sums(np.zeros(p), np.eye(p) / 500)
    cell_e, (cell_x, cell_event, cell_weight, cell_bounds) = smoothed.arrays()

    def sums(values, flags, weights, ends):
        terms = np.vstack([np.ones(len(flags)), *values]) * weights
        return [np.add.reduceat(terms * (flags == k), ends[:-1], axis=1) for k in (0, 1)]

    assert len(cell_e) < n / 2
    expected = np.array(sums([e, x], event, weight, bounds))
    assert_close(sums([cell_e, cell_x], cell_event, cell_weight, cell_bounds), expected, 1e-12)
