"""Inference for estimates that already exist: several fits together, or a user's own."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ._cautions import STRATA_AS_CLUSTERS
from ._equations.joint import JointEquation
from ._equations.user import UserScore, scaled_equation
from ._errors import ConvergenceWarning, InputError, check_count, warn
from ._facts import Facts, JointFacts
from ._input.arguments import covariance_matrix, finite_array
from ._input.options import check_names, small_sample_mode
from ._results.aft import AFTResult
from ._results.joint import JointResult
from ._results.quantile import QuantileResult
from ._results.result import Result, covariance_under
from ._types import Rng
from ._variance.catalogue import VarianceRequest
from ._variance.method import VarianceMethod

if TYPE_CHECKING:
    from concurrent.futures import Executor


def joint(
    fits: Mapping[str, AFTResult | QuantileResult],
    *,
    variance: str | VarianceMethod | None = "sandwich",
    rng: Rng = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    small_sample: bool | str = "auto",
    **unknown_options: Any,
) -> JointResult:
    """Combine fits of several event types into one covariance (Jin, Shao and Ying 2015).

    Each fit needs `cluster=` the subject's id. They may differ in covariates, estimator and
    subjects. The estimates are the roots of the fits' own scores. Intervals are corrected for a
    small sample where the fit's own were, unless `small_sample` is True or False.
    """
    check_names(unknown_options, ("variance", "rng", "executor", "progress", "small_sample"))
    is_valid = isinstance(fits, Mapping) and len(fits) > 0
    if not (is_valid and all(isinstance(fit, AFTResult | QuantileResult) for fit in fits.values())):
        raise InputError("joint takes a dict of fits by event type, such as {'death': fit, ...}.")
    request = VarianceRequest.parse(variance, rng, executor, progress)
    fits = {str(event_type): fit for event_type, fit in fits.items()}
    for event_type in (key for key, fit in fits.items() if STRATA_AS_CLUSTERS in fit._facts.notes):
        raise InputError(f"The fit {event_type!r} has no cluster ids. Pass its strata as cluster=.")
    equation = JointEquation(
        {event_type: fit._with_data("joint") for event_type, fit in fits.items()}
    )
    if (mode := small_sample_mode({"small_sample": small_sample})) != "auto":
        equation = JointEquation({key: own.under(mode) for key, own in equation.parts.items()})
    parts = {event_type: fit._facts for event_type, fit in fits.items()}
    troubles = [f"in {key!r}, {part.trouble}" for key, part in parts.items() if part.trouble]
    facts = Facts(
        f"Joint inference for {len(fits)} event types in {equation.n_clusters:,} clusters",
        tuple(f"{key}:{name}" for key, part in parts.items() for name in part.names),
        {f"Fit {key}": f"{p.lines['Estimator']}; {p.lines['Data']}" for key, p in parts.items()},
        n_iter=max(part.n_iter for part in parts.values()),
        n_obs=sum(part.n_obs or 0 for part in parts.values()),
        n_events=sum(part.n_events or 0 for part in parts.values()),
        n_dropped=sum(part.n_dropped for part in parts.values()),
        trouble="; ".join(troubles) or None,
    )
    if facts.trouble:
        warn(f"A fit did not converge: {facts.trouble}.", ConvergenceWarning)
    names = {event_type: fit.names for event_type, fit in fits.items()}
    scales = {event_type: fit._transform_name for event_type, fit in fits.items()}
    covariance = covariance_under(request, equation, facts)
    return JointResult(facts, equation.coordinates, covariance, equation, JointFacts(names, scales))


def infer(
    score: Callable[..., Any],
    theta: Any,
    score_cov: Any,
    method: str | VarianceMethod = "monte-carlo",
    *,
    rng: Rng = None,
    init_cov: Any = None,
    vectorized: bool = False,
    n_units: int | None = None,
    names: Sequence[str] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Result:
    """Standard errors for the root of your own estimating function, which may have jumps.

    Parameters
    ----------
    score : maps a (p,) vector to a (p,) vector; with `vectorized`, (m, p) to (m, p)
    theta : the estimate, at which the score is near zero
    score_cov : the (p, p) covariance of the score at the true value, or a function of theta
        that returns it. Any scale will do, if it is the score's own.
    method : a variance method's name or settings object; `settings` go to it
    init_cov : a guess at the estimate's covariance; by default its size is searched for
    n_units : the number of independent units. The score is then called as
        `score(theta, weights)`, with a weight for each, as "multiplier" and "bootstrap" need.
    """
    request = VarianceRequest.parse(method, rng, executor, progress, **settings)
    if not callable(score):
        raise InputError(f"score must be a function of theta, not {type(score).__name__}.")
    estimate = finite_array(theta, "theta")
    p = len(estimate)
    if estimate.ndim != 1 or p == 0:
        raise InputError(f"theta must be a vector, not of shape {estimate.shape}.")
    names = tuple(f"theta{k}" for k in range(p)) if names is None else tuple(map(str, names))
    if len(names) != p:
        raise InputError(f"names has {len(names)} entries for {p} coefficients.")
    if n_units is not None:
        check_count("n_units", n_units, least=2)
    v = score_cov(estimate.copy()) if callable(score_cov) else score_cov
    equation = scaled_equation(
        UserScore(score, estimate, vectorized, n_units), covariance_matrix(v, "score_cov", p),
        None if init_cov is None else covariance_matrix(init_cov, "init_cov", p),
    )  # fmt: skip
    norm, trouble = equation.score_norm(), None
    if norm > 2 * math.sqrt(p):
        trouble = f"theta is no root: the standardised score has norm {norm:.3g} there"
        warn(f"The result is in doubt, as {trouble}.", ConvergenceWarning)
    lines = {"Score": f"standardised norm {norm:.2g} at the estimate"}
    facts = Facts("Inference for an estimating function", names, lines, trouble=trouble)
    return Result(facts, equation.coordinates, covariance_under(request, equation, facts), equation)
