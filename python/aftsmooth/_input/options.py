"""The options of an AFT fit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from .._data.transforms import TRANSFORMS, Transform
from .._errors import InputError, check_choice, check_count, check_number, listed, unknown
from .._models.aft import AFTSettings, Heller
from .._scores.estimators import FlemingHarrington, estimator_from
from .._types import Floats, Rng
from .._variance.catalogue import VarianceRequest
from .._variance.method import VarianceMethod, is_positive_definite
from .values import UNSUPPORTED_CENSORING, as_array, as_numbers

if TYPE_CHECKING:
    from concurrent.futures import Executor


class CommonOptions(TypedDict, total=False):
    variance: str | VarianceMethod | None
    cluster: Any
    weights: Any
    counts: Any
    missing: str
    rng: Rng
    n_threads: int | None
    progress: bool | None
    executor: Executor | None


class FitOptions(CommonOptions, total=False):
    estimator: str | FlemingHarrington | Callable[[Floats], Any]
    smooth: Any
    strata: Any
    transform: str
    time_resolution: Any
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
    return {role: options.get(role) for role in ("cluster", "strata", "weights", "counts")}


def variance_request(options: Mapping[str, Any]) -> VarianceRequest:
    method = options.get("variance", "sandwich")
    return VarianceRequest.parse(
        method, options.get("rng"), options.get("executor"), options.get("progress")
    )


def max_threads(options: Mapping[str, Any]) -> int | None:
    if options.get("n_threads") is None:
        return None
    check_count("n_threads", options["n_threads"])
    return min(int(options["n_threads"]), 1024)


def transform(options: Mapping[str, Any]) -> Transform:
    name = options.get("transform", "log")
    check_choice("transform", name, TRANSFORMS)
    return TRANSFORMS[name]


def resolution(options: Mapping[str, Any]) -> float | None:
    """None means that the grid is to be found."""
    value = options.get("time_resolution", "auto")
    if isinstance(value, str):
        check_choice("time_resolution", value, ("auto",))
        return None
    if hasattr(value, "total_seconds") or isinstance(value, np.timedelta64):
        value = float(as_numbers(np.array([value]), "time_resolution")[0])
    check_number("time_resolution", value, zero=True)
    return float(value)


def finite_array(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Floats:
    """A copy of a numeric argument."""
    array = np.array(as_numbers(as_array(value, name), name), ndmin=len(shape or (1,)))
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, and holds {listed(array[~np.isfinite(array)])}.")
    return array


def covariance_matrix(value: Any, name: str, p: int) -> Floats:
    matrix = finite_array(value, name, (p, p))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    is_symmetric = (np.abs(matrix - matrix.T) <= 1e-8 * np.outer(scale, scale)).all()
    if not (is_symmetric and is_positive_definite(matrix)):
        raise InputError(f"{name} must be a symmetric, positive definite matrix.")
    return (matrix + matrix.T) / 2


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
    return AFTSettings(estimator, smooth, evaluation, init, int(max_iter), float(tol))
