"""The options of an AFT fit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from .._errors import InputError, check_choice, check_count, check_number, unknown
from .._estimators.catalogue import estimator_from
from .._estimators.logrank import FlemingHarrington
from .._fits.settings import AFTSettings, Heller
from .._machine import MOST_THREADS
from .._solvers.newton_steps import Precision
from .._study.rounding import Rounding
from .._study.transforms import TRANSFORMS, Transform
from .._types import Floats, Rng
from .._variance.catalogue import VarianceRequest
from .._variance.method import VarianceMethod
from .arguments import covariance_matrix, finite_array
from .values import UNSUPPORTED_CENSORING, as_numbers

if TYPE_CHECKING:
    from concurrent.futures import Executor


class CommonOptions(TypedDict, total=False):
    variance: str | VarianceMethod | None
    cluster: Any
    weights: Any
    counts: Any
    missing: str
    collinear: str
    small_sample: bool | str
    rng: Rng
    n_threads: int | None
    progress: bool | None
    executor: Executor | None


class FitOptions(CommonOptions, total=False):
    estimator: str | FlemingHarrington | Callable[[Floats], Any]
    smooth: Any
    strata: Any
    offset: Any
    subject: Any
    transform: str
    time_resolution: Any
    rounding: str
    evaluation: str
    init: Any
    max_iter: int
    tol: float


_CENSORING_OPTIONS = {
    "entry", "entry_col", "start", "stop", "time2", "tl", "tr", "truncation", "left_truncation",
    "lower", "upper", "interval",
}  # fmt: skip


def check_names(given: Iterable[str], valid: Collection[str]) -> None:
    for name in given:
        if name in _CENSORING_OPTIONS:
            raise InputError(f"There is no option {name!r}. {UNSUPPORTED_CENSORING}")
        if name not in valid:
            raise unknown("option", name, valid)


def row_options(options: Mapping[str, Any]) -> dict[str, Any]:
    roles = ("cluster", "strata", "weights", "counts", "offset", "subject")
    return {role: options[role] for role in roles if options.get(role) is not None}


def small_sample_mode(options: Mapping[str, Any]) -> bool | str:
    value = options.get("small_sample", "auto")
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, str) or value != "auto":
        raise InputError(f"small_sample must be 'auto', True or False, not {value!r}.")
    return value


def drops_collinear(options: Mapping[str, Any]) -> bool:
    value = options.get("collinear", "raise")
    check_choice("value of collinear", value, ("raise", "drop"))
    return bool(value == "drop")


def variance_request(options: Mapping[str, Any]) -> VarianceRequest:
    method = options.get("variance", "sandwich")
    return VarianceRequest.parse(
        method, options.get("rng"), options.get("executor"), options.get("progress")
    )


def max_threads(options: Mapping[str, Any]) -> int | None:
    if options.get("n_threads") is None:
        return None
    check_count("n_threads", options["n_threads"])
    return min(int(options["n_threads"]), MOST_THREADS)


def transform(options: Mapping[str, Any]) -> Transform:
    name = options.get("transform", "log")
    check_choice("transform", name, TRANSFORMS)
    return TRANSFORMS[name]


def rounding(options: Mapping[str, Any]) -> Rounding:
    direction, step = options.get("rounding", "nearest"), _resolution(options)
    check_choice("value of rounding", direction, ("nearest", "up", "down"))
    if direction != "nearest" and step == 0:
        raise InputError(f"rounding={direction!r} needs a step, and time_resolution is 0.")
    return Rounding(step, direction)


def _resolution(options: Mapping[str, Any]) -> float | None:
    value = options.get("time_resolution", "auto")
    if isinstance(value, str):
        check_choice("time_resolution", value, ("auto",))
        return None
    if hasattr(value, "total_seconds") or isinstance(value, np.timedelta64):
        value = float(as_numbers(np.array([value]), "time_resolution")[0])
    check_number("time_resolution", value, zero=True)
    return float(value)


def aft_settings(options: Mapping[str, Any], names: Sequence[str]) -> AFTSettings:
    smooth = options.get("smooth", True)
    if isinstance(smooth, bool | np.bool_):
        smooth = bool(smooth)
    elif smooth is None or isinstance(smooth, str | type):
        raise InputError(
            f"smooth must be True, False, a covariance matrix or aft.Heller(), not {smooth!r}."
        )
    elif not isinstance(smooth, Heller):
        smooth = covariance_matrix(smooth, "smooth", len(names))
    evaluation = options.get("evaluation", "auto")
    check_choice("evaluation", evaluation, ("auto", "pairs", "sweeps"))
    init, max_iter, tol = (
        options.get("init"),
        options.get("max_iter", 100),
        options.get("tol", 1e-4),
    )
    check_count("max_iter", max_iter)
    check_number("tol", tol)
    if init is not None:
        init = finite_array(init, "init", (len(names),))
    estimator = estimator_from(options.get("estimator", "gehan"))
    return AFTSettings(
        estimator,
        smooth,
        evaluation,
        init,
        Precision(int(max_iter), float(tol)),
        small_sample_mode(options),
    )
