"""The AFT model as a scikit-learn estimator."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from . import _core
from ._errors import InputError
from ._fitting import fit_arrays
from ._input.options import finite_array
from ._input.values import as_array, as_events
from ._types import Flags, Floats

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("AFTRegressor needs scikit-learn 1.6 or later. Install it.") from error

__all__ = ["AFTRegressor"]


class AFTRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """The semiparametric AFT model, for pipelines and model selection.

    `y` is scikit-survival's structured array (a boolean event field and a time field), or two
    columns: time, then event. The parameters are those of `aftsmooth.fit`, except that
    `transform` is `time_transform` here, since scikit-learn reserves that name.

    After `fit` it has `coef_`, `intercept_`, and the whole `AFTResult` as `result_`.
    """

    def __init__(
        self,
        estimator: Any = "gehan",
        *,
        smooth: Any = True,
        variance: Any = "sandwich",
        time_transform: str = "log",
        time_resolution: Any = "auto",
        evaluation: str = "auto",
        max_iter: int = 100,
        tol: float = 1e-4,
        random_state: Any = None,
        n_threads: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.smooth = smooth
        self.variance = variance
        self.time_transform = time_transform
        self.time_resolution = time_resolution
        self.evaluation = evaluation
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_threads = n_threads

    def fit(self, X: Any, y: Any, sample_weight: Any = None, cluster: Any = None) -> Self:  # noqa: N803
        """Fit the model. Missing values are an error; impute them earlier in the pipeline."""
        options = self.get_params(deep=False)
        options["transform"] = options.pop("time_transform")
        seed = options.pop("random_state")
        options["rng"] = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
        self.result_ = fit_arrays(
            X, *_outcome(y), weights=sample_weight, cluster=cluster, missing="raise", **options
        )
        validate_data(self, X if np.ndim(X) == 2 else np.reshape(X, (-1, 1)), skip_check_array=True)
        self.coef_, self.intercept_ = self.result_.coef, self.result_.intercept
        self.n_iter_ = self.result_.n_iter
        return self

    def predict(self, X: Any) -> Floats:  # noqa: N803
        """A typical time for each row: the geometric mean life, or the mean for "identity".

        Unlike the median it always exists. `result_` has quantiles and curves.
        """
        check_is_fitted(self)
        linear = self.result_.predict_linear(X) + self.intercept_
        return self.result_._model.study.transform.inverse(linear)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:  # noqa: N803
        """Harrell's concordance of predicted and observed times: 1 is perfect, 0.5 is chance."""
        check_is_fitted(self)
        linear, (time, status) = self.result_.predict_linear(X), _outcome(y)
        time = finite_array(time, "The time in y", linear.shape)
        event = as_events(as_array(status, "y"), "The event in y", "event == {}")[0]
        weight = np.ones(len(time))
        if sample_weight is not None:
            weight = finite_array(sample_weight, "sample_weight", linear.shape)
        return _concordance(time, event, linear, weight)


def _outcome(y: Any) -> tuple[Any, Any]:
    """The times and the event flags."""
    array = as_array(y, "y")
    columns: list[Any] = []
    if array.dtype.names:
        columns = [array[name] for name in array.dtype.names]
    elif array.ndim == 2:
        columns = [as_array(y[name], "y") for name in getattr(y, "columns", ())] or list(array.T)
    if len(columns) != 2:
        raise InputError(
            "y must be a structured array with a boolean event field and a time field, or two "
            f"columns, time and then event. It has shape {array.shape}."
        )
    first, second = columns
    return (second, first) if first.dtype.kind == "b" else (first, second)


def _concordance(time: Floats, event: Flags, predicted: Floats, weight: Floats) -> float:
    if (weight < 0).any():
        raise InputError("sample_weight must not be negative.")
    order = np.lexsort((event, -time))
    rank = np.unique(predicted, return_inverse=True)[1]
    concordant, comparable = _core.concordant_pairs(
        time[order], event[order], rank[order], weight[order]
    )
    if comparable == 0:
        raise InputError("No event in y precedes another row's time, so there is no concordance.")
    return concordant / comparable
