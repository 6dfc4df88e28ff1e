import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import aftsmooth as aft
import naive
from cases import quantile_data, tied_problem


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.1, 0.5, 0.75]))
def test_quantile_fits_solve_the_whole_programme_in_any_row_order(seed, tau):
    X, y, _, weights, _, rng = tied_problem(seed)

    def coef(rows):
        data = {"y": y[rows], **{f"x{k}": column for k, column in enumerate(X[rows].T)}}
        return aft.fit_quantile("y ~ .", data, tau, weights=weights[rows], variance=None).coef

    pieces, found = (np.column_stack([np.ones(len(y)), X]), y, weights), coef(slice(None))
    assert naive.loss(*pieces, found, tau) == pytest.approx(
        naive.least_loss(*pieces, tau), rel=1e-9
    )
    assert_allclose(coef(rng.permutation(len(y))), found, atol=1e-8)


def test_a_quantile_fit_splits_its_rows_as_asked():
    data = quantile_data()
    fit = aft.fit_quantile("y ~ a + b", data, 0.25)
    assert np.mean(data["y"] < fit.predict(data)) == pytest.approx(0.25, abs=3.5 / 400)
    alone = aft.fit_quantile("y ~ 1", data, 0.301)
    assert_allclose(alone.coef, np.quantile(data["y"], 0.301, method="inverted_cdf"))
