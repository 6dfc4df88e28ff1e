"""The options of a penalised path."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np

from .._errors import InputError, check_count, check_number, listed
from .._study.study import Columns
from .._types import Floats, Indices, Mask, Rng
from . import options as opts
from .arguments import finite_array
from .checked import Checked
from .terms import positions_of

if TYPE_CHECKING:
    from concurrent.futures import Executor

NO_SPELLS = (
    "The penalised path does not apply to start-stop rows, for which Gehan's loss is not convex."
)


class PathOptions(TypedDict, total=False):
    penalties: Any
    l1_ratio: float
    unpenalized: Any
    cv: Any
    cluster: Any
    strata: Any
    weights: Any
    counts: Any
    offset: Any
    transform: str
    time_resolution: Any
    rounding: str
    missing: str
    rng: Rng
    executor: Executor | None
    progress: bool | None
    n_threads: int | None


class PathSettings(NamedTuple):
    penalties: Floats | None
    l1_ratio: float
    is_penalized: Mask
    n_folds: int | None  # to deal out
    rng: np.random.Generator


def check_names(given: Iterable[str], others: list[str]) -> None:
    valid = [*PathOptions.__annotations__, *others]
    for name in given:
        if name in ("entry", "subject"):
            raise InputError(NO_SPELLS)
        if name not in valid and name in opts.FitOptions.__annotations__:
            raise InputError(
                f"{name}= does not apply to a penalised path, which is always Gehan's estimator "
                "and has no standard errors."
            )
    opts.check_names(given, valid)


def _are_labels(cv: Any) -> bool:
    return cv is not None and not isinstance(cv, numbers.Number)


def fold_labels(options: Mapping[str, Any]) -> dict[str, Any]:
    """They go through the door with the rows, so that the same ones are dropped."""
    cv = options.get("cv")
    if hasattr(cv, "get_n_splits"):
        raise InputError("cv must be a number of folds, a label for each row, or None.")
    return {"cv": cv} if _are_labels(cv) else {}


def given_folds(checked: Checked) -> Indices | None:
    folds, cluster = checked.rows.groups("cv"), checked.columns.cluster
    if folds is None:
        return None
    if len(folds.labels) < 2:
        raise InputError("cv has the same label in every row, so nothing can be held out.")
    if cluster is not None:
        of_cluster = np.empty(len(cluster.labels), np.intp)
        of_cluster[cluster.codes] = folds.codes
        if len(split := np.unique(cluster.codes[of_cluster[cluster.codes] != folds.codes])):
            raise InputError(
                f"cv puts cluster {listed(cluster.labels[split])} in more than one fold, which "
                "flatters the fit. Keep each cluster whole."
            )
    return folds.codes


def checked_penalties(values: Any) -> Floats:
    penalties = finite_array(values, "penalties")
    if penalties.ndim > 1 or len(penalties) == 0 or penalties.min() < 0:
        raise InputError("penalties must be a list of one or more numbers, none of them negative.")
    return np.sort(penalties)[::-1].copy()


def _is_penalized(unpenalized: Any, names: Sequence[str]) -> Mask:
    is_penalized = np.ones(len(names), bool)
    is_one = isinstance(unpenalized, str) or not isinstance(unpenalized, Iterable)
    for own in [unpenalized] if is_one else unpenalized:
        if isinstance(own, str):
            is_penalized[positions_of(own, names)] = False
        elif (
            isinstance(own, int | np.integer)
            and not isinstance(own, bool)
            and 0 <= own < len(names)
        ):
            is_penalized[own] = False
        elif own is not None:
            raise InputError(
                f"unpenalized takes names, or positions from 0 to {len(names) - 1}, not {own!r}."
            )
    return is_penalized


def path_settings(options: Mapping[str, Any], columns: Columns) -> PathSettings:
    ratio, cv = options.get("l1_ratio", 1.0), options.get("cv", 5)
    check_number("l1_ratio", ratio, zero=True)
    if ratio > 1:
        raise InputError(f"l1_ratio must be from 0 to 1, not {ratio!r}.")
    is_count = cv is not None and not _are_labels(cv)
    if is_count:
        check_count("cv", cv, least=2)
    is_penalized = _is_penalized(options.get("unpenalized"), columns.names)
    if not is_penalized.any():
        raise InputError("Every column is unpenalised. Use fit for that model.")
    penalties = options.get("penalties")
    penalties = None if penalties is None else checked_penalties(penalties)
    is_free = ~is_penalized | (penalties is not None and penalties[-1] == 0)
    if (n_events := np.count_nonzero(columns.event)) <= max(is_free.sum(), 1):
        raise InputError(
            f"Too few events: {n_events}, for {is_free.sum()} columns with no penalty."
        )
    rng = np.random.default_rng(opts.variance_request(options).rng)
    return PathSettings(penalties, float(ratio), is_penalized, int(cv) if is_count else None, rng)
