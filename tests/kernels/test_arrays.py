import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from aftsmooth import _core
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
    order = np.lexsort((case.event, -case.e))
    time, event, weight = case.e[order], case.event[order], case.weight[order]
    rank = np.unique(case.x[0], return_inverse=True)[1]
    outlives = (time > time[:, None]) | ((time == time[:, None]) & (event == 0))
    pairs = np.outer(weight * event, weight) * outlives
    agreement = (np.sign(rank - rank[:, None]) + 1) / 2
    expected = np.sum(pairs * agreement), pairs.sum()
    assert_allclose(_core.concordant_pairs(time, event, rank, weight), expected, atol=1e-9)


@pytest.mark.parametrize("p", [2, 11])
def test_cells_keep_each_rows_weight_position_and_bandwidth(build, p):
    rng, n, n_bins, floor = np.random.default_rng(p), 3000, 24, 0.01
    x, e, weight = rng.standard_normal((p, n)), rng.uniform(-1.2, 1.2, n), rng.uniform(1, 2, n)
    event, variance = (rng.random(n) < 0.5).astype(np.uint8), floor * rng.uniform(1, 16, n)
    variance[:5] = -1
    ratios = np.array([1.0, 4, 16])
    levels = np.array([ratios, [1 / 3, 1 / 12, 0], [10.0] * 3])
    layout = np.array([[0, 2 * n_bins, 4 * n_bins]]), np.full((1, 3), n_bins)
    window = np.array([[-1.0, 1.0]])
    grid = _core.Grid(e, variance, event, np.array([0, n]), window, levels, floor, 53, *layout, 2)
    table, is_kept = grid.deposit(x, weight)
    assert_array_equal(is_kept, (np.abs(e) > 1) | (variance < 0))

    level, is_event, position = np.unravel_index(np.arange(6 * n_bins), (3, 2, n_bins))
    centre, cell_variance = (position - 0.5) / 10 - 1, floor * ratios[level]
    distance = np.abs(e[:, None] - centre) * 10
    spline = np.where(distance < 0.5, 0.75 - distance**2, np.maximum(1.5 - distance, 0) ** 2 / 2)
    hats = np.array([np.interp(variance, floor * ratios, row) for row in np.eye(3)]).T
    shares = spline * hats[:, level] * (event[:, None] == is_event) * ~is_kept[:, None]
    assert_close(table, shares.T @ (weight * np.vstack([np.ones(n), x])).T, 1e-12)
    cells, values = np.arange(6 * n_bins), np.array([centre, cell_variance])
    assert_close(grid.collect(cells, values), np.array([e, variance]) * ~is_kept, 1e-12)
    assert_close(grid.collect(cells, values[:1])[0], e * ~is_kept, 1e-12)
    lines = rng.standard_normal((p + 1, len(cells)))
    expected = shares @ lines[0] * x + lines[1:] @ shares.T
    assert_close(grid.collect(cells, lines, x), expected, 1e-12)
