import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import aftsmooth as aft
from aftsmooth.sklearn import AFTRegressor
from cases import trial

X, TIME, EVENT = trial(300)
Y = np.array(
    [*zip(EVENT, TIME, strict=True)], dtype=[("Status", bool), ("Survival_in_days", float)]
)


@pytest.mark.parametrize(
    "y",
    [Y, Y[["Survival_in_days", "Status"]], np.column_stack([TIME, EVENT]), pd.DataFrame(Y)],
    ids=["event first", "time first", "matrix", "frame"],
)
def test_it_is_the_ordinary_fit_and_predicts_time(y):
    model, fit = AFTRegressor().fit(X, y), aft.fit_arrays(X, TIME, EVENT)
    assert_allclose(model.coef_, fit.coef)
    assert_allclose(model.predict(X), np.exp(fit.intercept + X @ fit.coef))


def test_the_score_is_harrells_concordance():
    model = AFTRegressor().fit(X, Y)
    comparable, predicted = EVENT[:, None] & (TIME[:, None] < TIME), model.predict(X)
    assert model.score(X, Y) == pytest.approx((predicted > predicted[:, None])[comparable].mean())
    assert model.score(X, Y) > 0.7


def test_pipelines_and_model_selection():
    pipeline = make_pipeline(StandardScaler(), AFTRegressor())
    assert_allclose(cross_val_score(pipeline, X, Y), cross_val_score(AFTRegressor(), X, Y))
    grid = {"aftregressor__estimator": ["gehan", "logrank", aft.FlemingHarrington(1, 0.5)]}
    assert GridSearchCV(pipeline, grid, error_score="raise").fit(X, Y).best_score_ > 0.7


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = AFTRegressor().fit(frame, Y)
    assert (list(model.feature_names_in_), model.n_features_in_) == (["a", "b", "c"], 3)
    assert_allclose(model.predict(frame[["c", "a", "b"]]), model.predict(frame))


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        AFTRegressor().predict(X)
    with pytest.raises(aft.InputError, match="structured array"):
        AFTRegressor().fit(X, TIME)
