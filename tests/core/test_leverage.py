import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from aftsmooth import _core
from aftsmooth._estimation.leverage import Leverages


@pytest.mark.parametrize("p", [1, 4, 13])
def test_principal_axes_keep_each_groups_squares(build, p):
    rng = np.random.default_rng(p)
    group = rng.permutation(np.repeat(np.arange(8), [1, 2, 3, 5, 13, 14, 40, 9]))
    vectors = rng.standard_normal((p, len(group))) * np.logspace(0, -4, p)[:, None]
    vectors[:, group == 6] = vectors[:, group == 6][:, :1]  # of rank one
    vectors[:, group == 7] = 0
    axes, owner = _core.principal_axes(vectors, group)
    assert_array_equal(owner, np.repeat(np.arange(8), np.minimum(np.bincount(group), p)))
    for g in range(8):
        given, own = vectors[:, group == g], axes[:, owner == g]
        assert_allclose(own @ own.T, given @ given.T, atol=1e-11)
        assert_allclose(np.tril(own.T @ own, -1), 0, atol=1e-9)


def leverages_for(n, p, size):
    rng = np.random.default_rng(n)
    rows = np.vstack([rng.lognormal(size=(p // 2, n)), rng.random((p - p // 2, n)) < 0.03])
    rows = _core.standardiser(rows @ rows.T) @ rows
    vectors, unit = _core.principal_axes(rows, np.arange(n) // size)
    ones = np.ones(len(unit))
    return Leverages(vectors, unit, np.ones(n // size), ones, np.eye(p), None), rows


@pytest.mark.parametrize(
    ("n", "p", "size", "error"), [(300, 4, 1, 1e-9), (300, 4, 5, 1e-9), (900, 20, 1, 0.008)]
)
def test_degrees_of_freedom_equal_dense_ones(build, n, p, size, error):
    leverages, rows = leverages_for(n, p, size)
    residual_maker, same = np.eye(n) - rows.T @ rows, np.kron(np.eye(n // size), np.ones(size))
    values, axes = np.linalg.eigh(residual_maker * (same.T @ same))
    expected = []
    for loading in rows @ (axes / values**0.5) @ axes.T:
        squares = (same * loading) @ residual_maker @ (same * loading).T
        expected.append(np.trace(squares) ** 2 / np.square(squares).sum())
    assert_allclose(leverages.df(np.eye(p)), expected, rtol=error)


def test_inflated_sums_equal_dense_ones(build):
    leverages, rows = leverages_for(300, 4, 5)
    sums = np.random.default_rng(0).standard_normal((4, 60))
    expected = []
    for own, block in zip(sums.T, np.split(rows, 60, axis=1), strict=True):
        values, axes = np.linalg.eigh(np.eye(4) - block @ block.T)
        expected.append((axes / values**0.5) @ axes.T @ own)
    leverages.inflate(sums)
    assert_allclose(sums.T, expected, atol=1e-9)


@pytest.mark.parametrize(("q", "p", "n"), [(1, 1, 5), (2, 7, 33), (8, 5, 5000)])
def test_products_and_effective_rows_equal_numpys(build, q, p, n):
    rng = np.random.default_rng(n)
    a, x, weight = rng.standard_normal((q, p)), rng.standard_normal((p, n)), rng.random(n)
    assert_allclose(_core.product(a, x, 2), a @ x, atol=1e-12)
    expected = ((a @ x) ** 2 @ weight) ** 2 / ((a @ x) ** 4 @ weight)
    assert_allclose(_core.effective_rows(a, x, weight, 2), expected)


def test_the_standardiser_inverts_choleskys_factor(build):
    cov = np.cov(np.random.default_rng(0).standard_normal((11, 30)))
    assert_allclose(_core.standardiser(cov), np.linalg.inv(np.linalg.cholesky(cov)), atol=1e-11)
    assert _core.standardiser(cov - np.eye(11)) is None
    assert _core.standardiser(cov * np.nan) is None


def test_the_rows_unlike_the_commonest_are_counted():
    x = np.array([[1, 0, 0, 0, 1, 0], [2, 5, 5, 7, 5, 5], [3, 3, 3, 3, 3, 3], [0, 0, 0, 0, 0, 1.0]])
    unlike, is_indicator = _core.unlike_the_commonest(x, np.array([1, 1, 1, 1, 1, 9.0]))
    assert unlike.tolist() == [2, 2, 0, 5]
    assert is_indicator.tolist() == [True, False, True, True]
