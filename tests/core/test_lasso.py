import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import naive
from aftsmooth import _core
from cases import assert_close, kernel_cases


@given(case=kernel_cases(), h=st.sampled_from([0.01, 0.3]))
def test_the_rounded_loss_equals_a_sum_over_pairs(case, h):
    weight = case.weight * np.r_[1, np.arange(1, len(case.e)) % 5 > 0]
    rows, loss = (
        (case.event, weight, case.strata),
        _core.HuberizedLoss(case.event, weight, case.bounds),
    )
    value, slope = loss.at(case.e, h)
    assert_close(value, naive.gehan_loss(case.e, *rows, h), 1e-11)
    assert_close(loss.exact, naive.gehan_loss(case.e, *rows), 1e-12)
    ahead, behind = (
        naive.gehan_loss(case.e + step * case.x[0], *rows, h) for step in (1e-7, -1e-7)
    )
    assert_close(slope @ case.x[0], (ahead - behind) / 2e-7, 1e-5)


@given(case=kernel_cases())
def test_the_solver_ends_where_no_coefficient_can_gain(build, case):
    loss, p = _core.HuberizedLoss(case.event, case.weight, case.bounds), len(case.x)
    solver, columns = _core.Lasso(case.x, case.e, loss, 2), np.arange(p)[::-1].copy()
    coef, l1, l2 = np.zeros(p), np.full(p, 0.02), np.full(p, 0.01)
    assert solver.solve(coef, columns, l1, l2, 0.05, 1e-7, 5000)
    e = case.e - coef @ case.x[columns]
    pull = case.x[columns] @ loss.at(e, 0.05)[1]
    assert_close(solver.residuals, e, 1e-12)
    assert_close(solver.pull(columns), pull, 1e-10)
    assert_close((pull - l2 * coef)[coef != 0], (l1 * np.sign(coef))[coef != 0], 1e-6)
    assert (np.abs(pull) <= l1 + 1e-6)[coef == 0].all()
