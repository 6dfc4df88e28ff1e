"""The public fits, and the way from their checked input to a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.compatibility import public
from ..._core.types import Floats, Rng
from ..._design.design import Design
from ..._design.eventless import Reduction, without_eventless
from ..._design.input.checked import CheckedInput
from ..._design.options import (
    DataOptions,
    checks_options,
    data_options,
    small_sample_mode,
    unknown_fit_option,
)
from ..._design.reading import (
    describe,
    design_builder,
    design_of,
    read_survival_arrays,
    read_survival_formula,
)
from ..._estimation.covariance import Covariance
from ..._estimation.protocol import Coordinates
from ..._estimation.variance.catalogue import VarianceRequest
from ..._estimation.variance.method import VarianceMethod
from ..._prediction.residuals import Residuals
from ..._results.predictor import SurvivalFacts
from ..._results.record import Facts
from ..._results.regressions import regression_facts
from ..._results.result import covariance_under
from ..._results.unbounded import Unbounded, unbounded_coefficients
from . import cautions, policy
from .equation import RankEquation
from .estimators.logrank import FlemingHarrington
from .result import AFTResult, residuals_with
from .settings import Heller, RankSettings, rank_settings

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from numpy.typing import ArrayLike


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
    estimator: str | FlemingHarrington | Callable[[Floats], Any] = "gehan",
    smooth: bool | Heller | ArrayLike = True,
    strata: Any = None,
    offset: Any = None,
    subject: Any = None,
    transform: str = "log",
    time_resolution: Any = "auto",
    rounding: str | None = None,
    evaluation: str = "auto",
    init: ArrayLike | None = None,
    max_iter: int = 100,
    tol: float = 0.002,
) -> AFTResult:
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
    event: Any,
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
    estimator: str | FlemingHarrington | Callable[[Floats], Any] = "gehan",
    smooth: bool | Heller | ArrayLike = True,
    strata: Any = None,
    offset: Any = None,
    subject: Any = None,
    transform: str = "log",
    time_resolution: Any = "auto",
    rounding: str | None = None,
    evaluation: str = "auto",
    init: ArrayLike | None = None,
    max_iter: int = 100,
    tol: float = 0.002,
    names: Sequence[str] | None = None,
    entry: Any = None,
) -> AFTResult:
    """Fit the AFT model to an (n, p) matrix with no intercept column. The options are `fit`'s.

    `event` is true, or 1, where the failure was observed. `names` label the columns. With
    `entry`, each row is at risk only from then until `time`.
    """
    given = locals()
    options = data_options(given)
    if entry is not None:
        options = options._replace(by_role={**options.by_role, "start": entry})
    return _fit(read_survival_arrays(X, time, event, names, options), options, given)


def _fit(checked: CheckedInput, options: DataOptions, given: Mapping[str, Any]) -> AFTResult:
    variance = VarianceRequest.parse(
        given["variance"], given["rng"], given["executor"], given["progress"]
    )
    is_corrected = small_sample_mode(given["small_sample"]) is not False
    build = design_builder(options, clusters_small_strata=is_corrected)
    checked, whole, reader = design_of(checked, options, build)
    settings, data = rank_settings(given, whole.names), describe(whole, checked, censored=True)
    fitted, design = checked, whole
    if reduction := without_eventless(checked, whole, build):
        fitted, design = reduction.checked, reduction.design
        settings = settings.among(reduction.eventless.used)
    title = f"Semiparametric AFT model for {options.transform.response}"
    common: dict[str, Any] = {
        "_reader": reader,
        "_about": SurvivalFacts(
            transform=options.transform,
            strata=design.strata,
            is_recurrent=design.start_stop is not None and design.start_stop.is_recurrent,
            has_entries=design.sample.has_entries,
        ),
        "_kept": checked.rows.names.kept,
    }
    if reduction and not design.names:
        facts = Facts(
            title=title,
            names=whole.names,
            terms=checked.terms_of(whole.names),
            lines={"Data": data},
            n_obs=whole.n_given_rows,
            n_events=whole.sample.n_events,
            n_dropped=checked.rows.n_dropped,
            notes=tuple(checked.rows.notes),
        )
        return _without_coefficients(facts, reduction, common)
    equation, stages = _solved(design, fitted, options, settings, asks=given["rounding"] is None)
    estimator, solution = settings.estimator, equation.solution
    convergence = solution.convergence
    lines = {
        "Data": data,
        "Estimator": f"{estimator.name}, {convergence.method}",
        "Solver": f"{convergence.n_iter} steps, smoothed sums by {solution.smoothing.route}",
    }
    facts = replace(
        regression_facts(title, design.names, lines, equation, fitted),
        names=whole.names,
        terms=checked.terms_of(whole.names),
        n_obs=whole.n_given_rows,
        stages=stages,
        are_strata_clusters=checked.columns.cluster is None and design.has_strata_as_units,
    )
    return AFTResult(
        _facts=facts,
        _coordinates=equation.coordinates,
        _covariance=covariance_under(variance, equation, facts),
        _equation=equation,
        _shows_score_norm=not estimator.is_monotone or design.sample.has_entries,
        _shows_intercept=estimator.is_least_squares,
        _unbounded=None if reduction is None else _unbounded(reduction, equation.theta),
        _aside=None if reduction is None else reduction.rows,
        **common,
    )


def _solved(
    design: Design,
    checked: CheckedInput,
    options: DataOptions,
    settings: RankSettings,
    *,
    asks: bool,
) -> tuple[RankEquation, tuple[str, ...]]:
    """With its stages. It adds to the notes, and with `asks` may ask how times were rounded."""
    notes = checked.rows.notes
    notes += cautions.before_the_fit(design, checked, options.rounding, settings)
    solution, stages = policy.solve(design, settings)
    equation = RankEquation(design=design, solution=solution, estimator=settings.estimator)
    notes += cautions.about_events(equation, checked.columns)
    if asks and not solution.convergence.trouble:
        notes += cautions.about_direction(equation)
    return equation, stages


def _unbounded(reduction: Reduction, theta: Floats) -> Unbounded:
    design = reduction.design
    residuals = Residuals(design, theta)
    return unbounded_coefficients(
        reduction.eventless,
        reduction.rows,
        design.transform,
        coef=design.to_user @ theta,
        span=residuals.span(),
        hazard=residuals.hazard,
    )


def _without_coefficients(
    facts: Facts, reduction: Reduction, common: Mapping[str, Any]
) -> AFTResult:
    """As when one of two arms has no events. The other's curve is all that there is to estimate."""
    theta, square = np.empty(0), np.empty((0, 0))
    unbounded = _unbounded(reduction, theta)
    return AFTResult(
        _facts=facts,
        _coordinates=Coordinates(theta=theta, to_user=square, offset=theta),
        _covariance=Covariance(method="none", cov=square),
        _equation=None,
        _shows_score_norm=False,
        _shows_intercept=False,
        _unbounded=unbounded,
        _stored_baseline=residuals_with(
            reduction.design, theta, unbounded, reduction.rows
        ).baseline(),
        _stored_norm=0.0,
        **common,
    )
