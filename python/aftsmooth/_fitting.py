"""The functions that fit a model to data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from . import _cautions
from ._equations.aft import AFTEquation
from ._equations.quantile import QuantileEquation
from ._equations.regression import Regression
from ._errors import ConvergenceWarning, InputError, check_number, warn
from ._facts import AFTFacts, Facts
from ._fits.aft import solve_aft
from ._fits.quantile import fit_check_loss, with_intercept
from ._input import options as opts
from ._input.aliases import without_aliases
from ._input.checked import Checked
from ._input.matrix import check_arrays
from ._input.new_rows import Reader
from ._input.options import CommonOptions, FitOptions
from ._results.aft import AFTResult
from ._results.quantile import QuantileResult
from ._results.result import covariance_under
from ._study import strata
from ._study.rounding import Rounding
from ._study.spells import standardise_spells
from ._study.study import Columns, Study, standardise
from ._study.transforms import TRANSFORMS, Transform
from ._study.whitening import NoEventsError, check_events_vary

if TYPE_CHECKING:
    from ._formula.design import Request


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
    subject : for `Surv(start, stop, event)`, the column that ties a subject's rows together
    cluster, strata, weights, counts, offset : a column name or an array
        `strata` may be a list of names. `offset` is added to x'beta.
        `weights` are sampling weights; `counts` say how many identical rows a row stands for.
    transform : "log", "log10" or "identity"
    time_resolution : "auto", the step that times were rounded to, or 0 to ignore rounding
    rounding : "nearest", "up" or "down": how times were put on their grid
    small_sample : "auto", True, or False for the papers' methods as they stand
        It narrows the smoothing, and corrects the intervals for leverage.
    evaluation : "auto", "pairs" (every pair that matters) or "sweeps" (binned, in linear time)
    missing : "drop" (with a warning) or "raise"
    collinear : "raise", or "drop" to leave out the later of the columns that repeat each other
    init, max_iter, tol : the start, the most steps (100), and the precision in SEs (1e-4)
        `max_iter=1` with a smoothed Buckley-James is the one-step estimator.
    rng, executor, progress : for random variance methods
    n_threads : the most threads to use; no result depends on it
    """
    from ._formula.design import check_formula

    opts.check_names(options, FitOptions.__annotations__)
    return _fit_aft(check_formula(survival_request(formula, options), data), options)


def survival_request(formula: str, options: Mapping[str, Any]) -> Request:
    from ._formula.design import Request
    from ._formula.response import sides, survival_response

    left, right = sides(formula, "Surv(time, event) ~ x + z")
    return Request(
        survival_response(left), right, opts.row_options(options), options.get("missing", "drop"),
        opts.transform(options), opts.drops_collinear(options),
    )  # fmt: skip


def fit_arrays(
    X: Any,  # noqa: N803
    time: Any,
    event: Any,
    *,
    names: Sequence[str] | None = None,
    entry: Any = None,
    **options: Unpack[FitOptions],
) -> AFTResult:
    """Fit the AFT model to an (n, p) matrix with no intercept column. The options are `fit`'s.

    `event` is true, or 1, where the failure was observed. `names` label the columns. With
    `entry`, each row is at risk only from then until `time`.
    """
    opts.check_names(options, [*FitOptions.__annotations__, "names", "entry"])
    more = {} if entry is None else {"start": entry}
    return _fit_aft(checked_arrays(X, time, event, names, options, more), options)


def checked_arrays(
    covariates: Any, time: Any, event: Any, names: Sequence[str] | None,
    options: Mapping[str, Any], more: Mapping[str, Any],
) -> Checked:  # fmt: skip
    if event is None or time is None:
        raise InputError("time and event are both needed; with no censoring, pass ones as event.")
    given = {"time": time, "event": event, **opts.row_options(options), **more}
    missing = options.get("missing", "drop")
    return check_arrays(covariates, given, names, missing, opts.transform(options))


def fit_quantile(
    formula: str, data: Any, tau: float = 0.5, **options: Unpack[CommonOptions]
) -> QuantileResult:
    """Fit the `tau` quantile of an uncensored response as a linear function with an intercept.

    The estimate is the exact minimiser of the check loss. The default standard errors come from
    induced smoothing and hold under heteroscedasticity. The options are as in `fit`: variance,
    cluster, weights, counts, missing, collinear, small_sample, rng, executor, progress and
    n_threads.
    """
    from ._formula.design import Request, check_formula
    from ._formula.response import sides, uncensored_response

    if "strata" in options:
        raise InputError("Quantile regression has no strata. Add the factor to the formula.")
    opts.check_names(options, CommonOptions.__annotations__)
    check_number("tau", tau, below=1)
    variance, identity = opts.variance_request(options), TRANSFORMS["identity"]
    left, right = sides(formula, "y ~ x + z")
    request = Request(
        uncensored_response(left), right, opts.row_options(options),
        options.get("missing", "drop"), identity, opts.drops_collinear(options), True,
    )  # fmt: skip
    checked = check_formula(request, data)
    study, reader = _study_of(checked, identity, Rounding(0.0), options)
    study = with_intercept(study)
    equation = QuantileEquation(
        study, fit_check_loss(study, float(tau), opts.small_sample_mode(options)), float(tau)
    )
    lines = {
        "Data": describe(study, checked, censored=False),
        "Estimator": equation.solution.outcome.method,
    }
    title, names = f"Quantile regression, tau = {tau:g}", ("Intercept", *study.names)
    facts = _facts(title, names, lines, equation, checked)
    covariance = covariance_under(variance, equation, facts)
    return QuantileResult(
        facts, equation.coordinates, covariance, equation, reader, study.column_limits
    )


def _study_of(
    checked: Checked, transform: Transform, rounding: Rounding, options: Mapping[str, Any]
) -> tuple[Study, Reader]:
    def build(columns: Columns) -> Study:
        if opts.small_sample_mode(options) is not False and strata.are_the_units(columns):
            columns = replace(columns, cluster=columns.strata)
        make = standardise if columns.start is None else standardise_spells
        return make(columns, transform, rounding, opts.max_threads(options))

    study, aliases = without_aliases(checked, build, drop_any=opts.drops_collinear(options))
    return study, Reader(checked.encoder, study.names, aliases, checked.has_array_offset)


def _fit_aft(checked: Checked, options: Mapping[str, Any]) -> AFTResult:
    transform, rounding = opts.transform(options), opts.rounding(options)
    variance, notes = opts.variance_request(options), checked.rows.notes
    study, reader = _study_of(checked, transform, rounding, options)
    settings = opts.aft_settings(options, study.names)
    estimator, is_smoothed = settings.estimator, settings.smooth is not False
    try:
        check_events_vary(study.sample, study.matrix, study.names)
    except NoEventsError:
        checked.explain_no_events(checked.columns.event)
        raise
    notes += _cautions.about_rounding(study, rounding, is_smoothed=is_smoothed)
    notes += _cautions.about_zeros(study, checked)
    notes += _cautions.about_spells(study, checked.columns)
    notes += _cautions.about_strata(study, checked.columns, settings.small_sample)
    notes += _cautions.warned(estimator.caution(study.sample))

    solution = solve_aft(study, settings)

    equation, outcome = AFTEquation(study, solution, estimator), solution.outcome
    used = slice(None) if reader.aliases is None else reader.aliases.used
    notes += _cautions.about_events(equation, checked.columns, used)
    if "rounding" not in options and not outcome.trouble:
        notes += _cautions.about_direction(equation)
    lines = {
        "Data": describe(study, checked, censored=True),
        "Estimator": f"{estimator.name}, {outcome.method}",
        "Solver": f"{outcome.n_iter} steps, smoothed sums by {solution.smoothing.route}",
    }
    facts = _facts(
        f"Semiparametric AFT model for {transform.response}", study.names, lines, equation, checked
    )
    about = AFTFacts(
        transform,
        study.strata,
        not estimator.is_monotone or study.sample.has_entries,
        estimator.is_least_squares,
        is_recurrent=study.spells is not None and study.spells.is_recurrent,
        has_entries=study.sample.has_entries,
    )
    covariance, kept = covariance_under(variance, equation, facts), checked.rows.names.kept
    return AFTResult(facts, equation.coordinates, covariance, equation, reader, about, kept)


def _n_rows(study: Study) -> int:
    spells = study.spells
    return study.sample.n_obs + (0 if spells is None else len(spells.joined) - len(spells.subject))


def describe(study: Study, checked: Checked, *, censored: bool) -> str:
    sample, columns, dropped = study.sample, checked.columns, checked.rows.n_dropped
    parts = {
        f"{_n_rows(study):,} rows": True,
        f"{study.spells.n_subjects if study.spells else 0:,} subjects": columns.subject is not None,
        f"{sample.n_events:,} events": censored,
        f"{study.units.n_units:,} clusters": columns.cluster is not None,
        f"{sample.n_strata:,} strata": study.strata is not None,
        "sampling weights": study.units.is_sampled,
        f"{dropped:,} dropped for missing values": dropped > 0,
    }
    return ", ".join(text for text, applies in parts.items() if applies)


def _facts(
    title: str,
    names: tuple[str, ...],
    lines: dict[str, str],
    equation: Regression,
    checked: Checked,
) -> Facts:
    outcome, sample, rows = equation.solution.outcome, equation.sample, checked.rows
    rows.notes += _cautions.about_clusters(equation)
    rows.notes += _cautions.about_leverage(equation, names, rows.names)
    if outcome.trouble:
        warn(f"The fit did not converge: {outcome.trouble}.", ConvergenceWarning)
    return Facts(
        title, names, lines, outcome.n_iter, _n_rows(equation.study), sample.n_events,
        rows.n_dropped + rows.n_instants,
        outcome.trouble, tuple(rows.notes), equation.solution.smoothing.is_narrow,
    )  # fmt: skip
