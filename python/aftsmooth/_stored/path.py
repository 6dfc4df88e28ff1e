"""The state of a penalised path."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._machine import MOST_THREADS
from .._penalized.folds import Validation
from .._penalized.path import Path
from .._penalized.problem import Problem, Scales
from .curves import curves_from, curves_state
from .facts import about_from, about_state
from .fields import Fields, require
from .predictors import reader_from, reader_state
from .values import Medium


def path_state(contents: Mapping[str, Any], medium: Medium) -> dict[str, Any]:
    path, validation, problem = contents["path"], contents["validation"], contents["problem"]
    curves, used = contents["stored_curves"] or {}, np.flatnonzero(path.coefs.any(axis=0))
    return {
        "predictors": reader_state(contents["reader"], medium, data=problem is not None),
        "aft": about_state(contents["about"]),
        "penalties": path.penalties,
        "used_columns": used,
        "coefs": path.coefs[:, used],
        "losses": path.losses,
        "validation": validation
        and {"loss": validation.loss, "se": validation.se, "n_folds": validation.n_folds},
        "follow_up": contents["time_limits"],
        "column_limits": contents["column_limits"],
        "curves": [{"penalty": key, **curves_state(own)} for key, own in curves.items()],
        "data": problem and _problem_state(problem),
    }


def path_from(fields: Fields, names: tuple[str, ...]) -> dict[str, Any]:
    p, about, penalties = (
        len(names),
        about_from(fields.part("aft")),
        fields.finite("penalties", None),
    )
    m, n_strata = len(penalties), 1 if about.strata is None else len(about.strata)
    require(m > 0, "the number of penalties")
    used, coefs = fields.indices("used_columns", None, p), np.zeros((m, p))
    coefs[:, used] = fields.finite("coefs", m, len(used))
    folds, data = (fields.optional(name, fields.part) for name in ("validation", "data"))
    curves = {own.number("penalty"): curves_from(own, n_strata) for own in fields.parts("curves")}
    return {
        "about": about,
        "reader": reader_from(fields.part("predictors"), names),
        "path": Path(penalties, coefs, fields.floats("losses", m)),
        "validation": folds
        and Validation(folds.finite("loss", m), folds.floats("se", m), folds.count("n_folds")),
        "time_limits": fields.floats("follow_up", 2),
        "column_limits": fields.floats("column_limits", 2, p),
        "problem": data and _problem_from(data, p, n_strata),
        "stored_curves": curves,
    }


def _problem_state(problem: Problem) -> dict[str, Any]:
    scales = problem.scales
    return {
        "x": problem.x,
        "y": problem.y,
        "event": problem.event,
        "weight": problem.weight,
        "stratum_bounds": problem.bounds,
        "unpenalized": np.flatnonzero(~problem.is_penalized),
        "l1_ratio": problem.l1_ratio,
        "x_centres": scales.x_centres,
        "x_spreads": scales.x_spreads,
        "y_centre": float(scales.y_centre),
        "y_spread": float(scales.y_spread),
        "max_threads": problem.max_threads,
    }


def _problem_from(fields: Fields, p: int, n_strata: int) -> Problem:
    y = fields.finite("y", None)
    n, is_penalized = len(y), np.ones(p, bool)
    bounds, weight = (
        fields.indices("stratum_bounds", n_strata + 1, n + 1),
        fields.finite("weight", n),
    )
    require(bounds[0] == 0 and bounds[-1] == n and (np.diff(bounds) > 0).all(), "the strata")
    is_penalized[fields.indices("unpenalized", None, p)] = False
    event, ratio = fields.indices("event", n, 2).astype(np.uint8), fields.number("l1_ratio")
    require(
        (weight > 0).all() and event.any() and is_penalized.any() and 0 <= ratio <= 1, "the rows"
    )
    scales = Scales(
        fields.finite("x_centres", p), fields.floats("x_spreads", p), fields.number("y_centre"),
        fields.number("y_spread"),
    )  # fmt: skip
    threads = fields.optional("max_threads", fields.count)
    require(threads is None or 0 < threads <= MOST_THREADS, "the number of threads")
    x = fields.finite("x", p, n)
    return Problem(x, y, event, weight, bounds, is_penalized, ratio, scales, threads)
