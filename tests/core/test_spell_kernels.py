"""The kernels that start-stop rows need before any pairs, against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from aftsmooth import _core
from cases import assert_close, kernel_cases


@pytest.mark.parametrize("unit", [0.0, 1.0])
@given(case=kernel_cases(max_rows=700))
def test_weibull_sums(build, unit, case):
    stratum, shape, z = np.unique(case.strata, return_inverse=True)[1], 1.3, np.cos(case.x)
    level = np.linspace(-1, 0.5, stratum.max() + 1)
    at_entry = np.where(case.event, case.e - 0.7, -np.inf)
    found = _core.weibull_sums(
        case.x, z, case.e, at_entry, case.weight, case.bounds, level, shape, unit, 2
    )
    at_ends = np.maximum(shape * np.array([case.e, at_entry]) + level[stratum], -200)
    m0, m1, m2 = (case.weight * ([1, -1] @ (np.exp(at_ends) * at_ends**k)) for k in range(3))
    scores = (unit - shape) * z - unit * case.x
    assert_close(found[0], scores * m0 @ scores.T, 1e-11)
    assert_close(found[1], np.r_[scores @ m1, m2.sum()], 1e-11)
    assert_close(found[2], np.add.reduceat(np.vstack([scores * m0, m1]).T, case.bounds[:-1]), 1e-11)


def test_baseline_ages_keep_their_digits_over_a_wide_range(build):
    log_rate, duration = np.linspace(-100, 100, 1001), np.geomspace(1e-30, 1e20, 1001)
    x, is_first = np.zeros((1, 1001)), np.ones(1001, np.uint8)
    found = _core.baseline_ages(x, log_rate, duration, is_first, None, 2)
    assert_allclose(found, log_rate + np.log(duration), rtol=0, atol=1e-12)


@given(case=kernel_cases())
def test_order_in_time(case):
    subject = np.arange(len(case.e)) * 7 % 4
    expected = np.lexsort((case.e, subject))
    found = _core.order_in_time(subject, case.e)
    assert_array_equal(np.arange(len(subject)) if found is None else found, expected)
    assert _core.order_in_time(subject[expected], case.e[expected]) is None


@given(case=kernel_cases())
def test_keep_repeats(case):
    table, order = (case.x[:2].T > 0).astype(float), np.argsort(case.e)
    is_repeat = case.event[1:].copy()
    _core.keep_repeats(table, order, is_repeat)
    assert_array_equal(is_repeat, case.event[1:] & ~np.diff(table[order], axis=0).any(axis=1))
