"""The public regressions of lifetimes. They choose a family by the kind of censoring."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.compatibility import public
from .._core.errors import InputError
from .._core.types import Floats, Mask, Rng
from .._design.input.checked import CheckedInput
from .._design.options import DataOptions, checks_options, data_options, unknown_fit_option
from .._design.reading import read_survival_arrays, read_survival_formula
from .._estimation.variance.method import VarianceMethod
from .._families.rank.estimators.logrank import FlemingHarrington
from .._families.rank.fit import fit_ranks
from .._families.rank.result import AFTResult
from .._families.rank.settings import Heller

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from numpy.typing import ArrayLike

    from .._families.competing.result import CompetingResult
    from .._families.interval.result import IntervalResult


@public
@checks_options(unknown_fit_option)
def fit(
    formula: str,
    data: Any,
    *,
    variance: str | VarianceMethod | None = "sandwich",
    cluster: Any = None,
    weights: Any = None,
    counts: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
    small_sample: bool | str = "auto",
    rng: Rng = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    estimator: str | FlemingHarrington | Callable[[Floats], Any] | None = None,
    smooth: bool | Heller | ArrayLike = True,
    strata: Any = None,
    offset: Any = None,
    subject: Any = None,
    entry: Any = None,
    transform: str = "log",
    time_resolution: Any = "auto",
    rounding: str | None = None,
    grouped: bool = False,
    evaluation: str = "auto",
    init: ArrayLike | None = None,
    max_iter: int = 100,
    tol: float = 0.002,
) -> AFTResult | IntervalResult:
    """Fit the semiparametric AFT model g(T) = x'beta + error to right-censored times.

    The error distribution is unknown, but the same for all rows of a stratum; censoring is
    independent of the error given x. The default is Johnson and Strawderman's (2009) smoothed
    Gehan estimator.

    Parameters
    ----------
    formula : str
        Such as `"Surv(time, status == 2) ~ trt * age + log(bili)"`. It is evaluated as Python,
        so it must come from a source that you trust.
    data : a pandas, Polars or Arrow table, or a dict of columns
    estimator : "gehan", "logrank", "prentice", "buckley-james", a `FlemingHarrington`, or a
        function from Kaplan-Meier values to weights
    smooth : True (the estimate's own covariance), False, a (p, p) covariance, or a `Heller`
    variance : "sandwich", another method's name or settings object, or None
    subject : for `Surv(start, stop, event)`, the column that ties a subject's rows together
    cluster, strata, weights, counts, offset : a column name or an array
        `strata` may be a list of names. `offset` is added to x'beta.
        `weights` are sampling weights; `counts` say how many identical rows a row stands for.
    transform : "log", "log10" or "identity"
    time_resolution : "auto", the step that times were rounded to, or 0 to ignore rounding
    rounding : "nearest", "up" or "down": how times were put on their grid
        None is the nearest, with a warning where the direction would matter.
    small_sample : "auto", True, or False for the published methods as they stand
        It narrows the smoothing, and corrects the intervals for leverage.
    evaluation : "auto", "pairs" (every pair that matters) or "sweeps" (binned, in linear time)
    missing : "drop" (with a warning) or "raise"
    collinear : "raise", or "drop" to leave out the later of the columns that repeat each other
    init, max_iter, tol : the start, the most steps (100), and the precision in SEs (0.002)
        `max_iter=1` with a smoothed Buckley-James is the one-step estimator.
    rng, executor, progress : for random variance methods
    n_threads : the most threads to use; no result depends on it
        By default, as many as there are CPUs that no other process is using.
    """
    given = locals()
    options = data_options(given)
    return _fit(read_survival_formula(formula, data, options), options, given)


@public
@checks_options(unknown_fit_option)
def fit_arrays(
    X: Any,  # noqa: N803
    time: Any,
    event: Any = None,
    *,
    variance: str | VarianceMethod | None = "sandwich",
    cluster: Any = None,
    weights: Any = None,
    counts: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
    small_sample: bool | str = "auto",
    rng: Rng = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    estimator: str | FlemingHarrington | Callable[[Floats], Any] | None = None,
    smooth: bool | Heller | ArrayLike = True,
    strata: Any = None,
    offset: Any = None,
    subject: Any = None,
    entry: Any = None,
    transform: str = "log",
    time_resolution: Any = "auto",
    rounding: str | None = None,
    grouped: bool = False,
    evaluation: str = "auto",
    init: ArrayLike | None = None,
    max_iter: int = 100,
    tol: float = 0.002,
    names: Sequence[str] | None = None,
    upper: Any = None,
) -> AFTResult | IntervalResult:
    """Fit the AFT model to an (n, p) matrix with no intercept column. The options are `fit`'s.

    `event` is true, or 1, where the failure was observed. `names` label the columns. With
    `entry`, each row is at risk only from then until `time`.
    """
    given = locals()
    options = data_options(given)
    if upper is not None:
        options = options._replace(by_role={**options.by_role, "upper": upper})
    return _fit(read_survival_arrays(X, time, event, names, options), options, given)


@public
@checks_options(unknown_fit_option)
def fit_competing(
    formula: str,
    data: Any,
    *,
    censored: Any = None,
    covariates: Mapping[Any, str] | None = None,
    pool: Mapping[Any, Any] | None = None,
    variance: str | VarianceMethod | None = "sandwich",
    cluster: Any = None,
    weights: Any = None,
    counts: Any = None,
    missing: str = "drop",
    collinear: str = "raise",
    small_sample: bool | str = "auto",
    rng: Rng = None,
    n_threads: int | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    estimator: str | FlemingHarrington | Callable[[Floats], Any] | None = None,
    smooth: bool | Heller | ArrayLike = True,
    strata: Any = None,
    offset: Any = None,
    subject: Any = None,
    entry: Any = None,
    transform: str = "log",
    time_resolution: Any = "auto",
    rounding: str | None = None,
    grouped: bool = False,
    evaluation: str = "auto",
    max_iter: int = 100,
    tol: float = 0.002,
) -> CompetingResult:
    """Fit an AFT model to the hazard of each of several competing causes of failure."""
    given = locals() | {"init": None}
    from .._families.competing.fit import fit_causes

    options = data_options(given)
    return fit_causes(
        formula, data, options, given, lambda own, ended: _fit(own, options, given, ended)
    )


def _fit(
    checked: CheckedInput, options: DataOptions, given: Mapping[str, Any], ended: Mask | None = None
) -> AFTResult | IntervalResult:
    if not isinstance(given["grouped"], bool | np.bool_):
        raise InputError(f"grouped must be True or False, not {given['grouped']!r}.")
    if checked.columns.lower is None and not given["grouped"]:
        return fit_ranks(checked, options, given)
    from .._families.interval.fit import fit_intervals

    return fit_intervals(checked, options, given, ended)
