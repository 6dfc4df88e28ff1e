"""The functions that fit a model to data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from . import _cautions
from ._data.study import Study, standardise
from ._data.transforms import TRANSFORMS
from ._data.whitening import NoEventsError, check_events_vary
from ._errors import ConvergenceWarning, InputError, check_number, warn
from ._input import options as opts
from ._input import syntax
from ._input.arrays import Checked, check_arrays
from ._input.options import CommonOptions, FitOptions
from ._models.aft import AFTModel
from ._models.quantile import QuantileModel
from ._models.regression import Regression
from ._results.aft import AFTResult
from ._results.base import Facts
from ._results.regression import QuantileResult
from ._variance.function import PENDING


def fit(formula: str, data: Any, **options: Unpack[FitOptions]) -> AFTResult:
    """Fit the semiparametric AFT model g(T) = x'beta + error to right-censored times.

    The error's law is unknown, but the same for all rows of a stratum; censoring is independent
    of it given x. The default is Johnson and Strawderman's (2009) smoothed Gehan estimator.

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
    cluster, strata, weights, counts : a column name or an array
        `weights` are sampling weights; `counts` say how many identical rows a row stands for.
    transform : "log", "log10" or "identity"
    time_resolution : "auto", the step that times were rounded to, or 0 to ignore rounding
    evaluation : "auto", "pairs" (every pair that matters) or "sweeps" (binned, in linear time)
    missing : "drop" (with a warning) or "raise"
    init, max_iter, tol : the start, the most steps (100), and the precision in SEs (1e-4)
        `max_iter=1` with a smoothed Buckley-James is the one-step estimator.
    rng, executor, progress : for random variance methods
    n_threads : the most threads to use; no result depends on it
    """
    from ._input.formula import FormulaData

    opts.check_names(options, FitOptions.__annotations__)
    left, right = syntax.sides(formula, "Surv(time, event) ~ x + z")
    source = FormulaData(syntax.survival_response(left), right, data, opts.row_options(options))
    missing = options.get("missing", "drop")
    checked = source.check(missing, opts.transform(options), needs_intercept=False)
    try:
        return _fit_aft(checked, options)
    except NoEventsError:
        source.explain_no_events(checked.columns.event)
        raise


def fit_arrays(
    X: Any,  # noqa: N803
    time: Any,
    event: Any,
    *,
    names: Sequence[str] | None = None,
    **options: Unpack[FitOptions],
) -> AFTResult:
    """Fit the AFT model to an (n, p) matrix with no intercept column. The options are `fit`'s.

    `event` is true, or 1, where the failure was observed. `names` label the columns.
    """
    opts.check_names(options, [*FitOptions.__annotations__, "names"])
    if event is None or time is None:
        raise InputError("time and event are both needed; with no censoring, pass ones as event.")
    given = {"time": time, "event": event, **opts.row_options(options)}
    missing = options.get("missing", "drop")
    return _fit_aft(check_arrays(X, given, names, missing, opts.transform(options)), options)


def fit_quantile(
    formula: str, data: Any, tau: float = 0.5, **options: Unpack[CommonOptions]
) -> QuantileResult:
    """Fit the `tau` quantile of an uncensored response as a linear function with an intercept.

    The estimate is the exact minimiser of the check loss. The default standard errors come from
    induced smoothing and hold under heteroscedasticity. The options are as in `fit`: variance,
    cluster, weights, counts, missing, rng, executor, progress and n_threads.
    """
    from ._input.formula import FormulaData

    if "strata" in options:
        raise InputError("Quantile regression has no strata. Add the factor to the formula.")
    opts.check_names(options, CommonOptions.__annotations__)
    check_number("tau", tau, below=1)
    request, identity = opts.variance_request(options), TRANSFORMS["identity"]
    left, right = syntax.sides(formula, "y ~ x + z")
    if left.startswith("Surv("):
        raise InputError("fit_quantile takes an uncensored response. For Surv(...), use fit.")
    source = FormulaData(syntax.Response(left, None), right, data, opts.row_options(options))
    checked = source.check(options.get("missing", "drop"), identity, needs_intercept=True)
    study = standardise(checked.columns, identity, 0.0, opts.max_threads(options))
    model = QuantileModel(study, float(tau))
    names = ("Intercept", *study.names)
    lines = {"Data": _describe(study, checked, censored=False), "Estimator": model.outcome.method}
    facts = _facts(f"Quantile regression, tau = {tau:g}", names, lines, model, checked)
    kept = checked.rows.names.kept
    return QuantileResult(model, facts, PENDING, checked.encoder, kept)._under(request)


def _fit_aft(checked: Checked, options: Mapping[str, Any]) -> AFTResult:
    columns, transform = checked.columns, opts.transform(options)
    settings, request = opts.aft_settings(options, columns.names), opts.variance_request(options)
    resolution = opts.resolution(options)
    study = standardise(columns, transform, resolution, opts.max_threads(options))
    check_events_vary(study.sample, study.matrix, study.names)
    is_smoothed = settings.smooth is not False
    checked.rows.notes += _cautions.about_rounding(study, resolution, is_smoothed=is_smoothed)
    if settings.estimator.is_buckley_james:
        checked.rows.notes += _cautions.about_imputation(study)
    model = AFTModel(study, settings)
    scale = "time" if transform.log_unit is None else f"{transform.name}(time)"
    lines = {
        "Data": _describe(study, checked, censored=True),
        "Estimator": f"{model.estimator.name}, {model.outcome.method}",
        "Solver": f"{model.outcome.n_iter} steps, smoothed sums by {model.route}",
    }
    facts = _facts(f"Semiparametric AFT model for {scale}", study.names, lines, model, checked)
    strata_column = options["strata"] if isinstance(options.get("strata"), str) else None
    kept = checked.rows.names.kept
    return AFTResult(model, facts, PENDING, checked.encoder, kept, strata_column)._under(request)


def _describe(study: Study, checked: Checked, *, censored: bool) -> str:
    sample, units, dropped = study.sample, study.units, checked.rows.n_dropped
    parts = {
        f"{sample.n_obs:,} rows": True,
        f"{sample.n_events:,} events": censored,
        f"{units.n_units:,} clusters": units.cluster is not None,
        f"{len(sample.bounds) - 1:,} strata": study.strata is not None,
        "sampling weights": units.is_sampled,
        f"{dropped:,} dropped for missing values": dropped > 0,
    }
    return ", ".join(text for text, applies in parts.items() if applies)


def _facts(
    title: str, names: tuple[str, ...], lines: dict[str, str], model: Regression, checked: Checked
) -> Facts:
    outcome, sample, rows = model.outcome, model.sample, checked.rows
    rows.notes += _cautions.about_clusters(model.study)
    rows.notes += _cautions.about_leverage(model.study, rows.names)
    if outcome.trouble:
        warn(f"The fit did not converge: {outcome.trouble}.", ConvergenceWarning)
    return Facts(
        title, names, lines, outcome.n_iter, sample.n_obs, sample.n_events, rows.n_dropped,
        outcome.trouble, tuple(rows.notes),
    )  # fmt: skip
