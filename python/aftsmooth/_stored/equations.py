"""The state of an estimating function: what other variance methods need."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._equations.aft import AFTEquation
from .._equations.joint import JointEquation
from .._equations.quantile import QuantileEquation
from .._equations.regression import Regression
from .._equations.user import UserEquation, UserScore
from .._estimators.base import Estimator
from .._estimators.catalogue import estimator_from, option_for
from .._estimators.logrank import FlemingHarrington
from .._fits.solution import Outcome, Smoothing, Solution
from .._linalg import is_positive_definite
from .._scores.routing import Plan
from .._solvers.sandwich import Linearisation
from .._study.sample import Sample
from .._variance.interface import EstimatingFunction
from .fields import Fields, require
from .study import study_from, study_state
from .values import Medium, packed_code, unpacked_code


def _sandwich_state(linear: Linearisation) -> dict[str, Any]:
    return {
        "slope": linear.slope,
        "score_cov": linear.score_cov,
        "cov": linear.cov,
        "n_iter": int(linear.n_iter),
        "trouble": linear.trouble,
    }


def _sandwich_from(fields: Fields, p: int) -> Linearisation:
    slope, score_cov, cov = (fields.floats(name, p, p) for name in ("slope", "score_cov", "cov"))
    trouble = fields.optional("trouble", fields.text)
    return Linearisation(slope, score_cov, cov, fields.count("n_iter"), trouble)


def _plan_state(plan: Plan) -> dict[str, Any]:
    return {
        "windows": plan.windows,
        "spread": float(plan.spread),
        "least_variance": float(plan.floor),
        "leverage_limit": float(plan.leverage_limit),
        "n_pairs": float(plan.n_pairs),
        "theta": plan.theta,
        "trace": float(plan.trace),
    }


def _plan_from(fields: Fields, sample: Sample) -> Plan:
    windows = fields.finite("windows", sample.n_strata, 2)
    numbers = [
        fields.number(name) for name in ("spread", "least_variance", "leverage_limit", "n_pairs")
    ]
    spread, floor, limit, n_pairs = numbers
    require(np.isfinite(numbers).all() and spread > 0 and floor > 0, "the cells")
    # A plan never has more cells than a small multiple of the rows.
    lengths = np.maximum(windows[:, 1] - windows[:, 0], 0).sum()
    require(lengths <= 1000 * len(sample.y) * min(floor**0.5, spread), "the cells")
    return Plan(
        windows,
        spread,
        floor,
        limit,
        n_pairs,
        fields.finite("theta", len(sample.x)),
        fields.number("trace"),
    )


def _solution_state(solution: Solution) -> dict[str, Any]:
    smoothing, outcome = solution.smoothing, solution.outcome
    return {
        "theta": solution.theta,
        "method": outcome.method,
        "n_iter": int(outcome.n_iter),
        "trouble": outcome.trouble,
        "is_smoothed": solution.is_smoothed,
        "smoothing": smoothing.matrix,
        "smoothing_adapts": smoothing.adapts,
        "bandwidth": float(smoothing.bandwidth),
        "evaluation": smoothing.evaluation,
        "route": smoothing.route,
        "cells": smoothing.plan and _plan_state(smoothing.plan),
        "is_narrow": smoothing.is_narrow,
        "sharpening": float(smoothing.sharpening),
        "small_sample": solution.small_sample,
        "score_cov": solution.score_cov,
        "sandwich": solution.sandwich and _sandwich_state(solution.sandwich),
        "score_cov_at": solution.v_theta,
        "slope_at": solution.slope_theta,
    }


def _solution_from(fields: Fields, sample: Sample) -> Solution:
    p, cells = len(sample.x), fields.optional("cells", fields.part)
    smoothing = Smoothing(
        fields.optional("smoothing", fields.finite, p, p), fields.flag("smoothing_adapts"),
        fields.number("bandwidth"), fields.text("evaluation"), fields.text("route"),
        None if cells is None else _plan_from(cells, sample), fields.flag("is_narrow"),
        fields.number("sharpening"),
    )  # fmt: skip
    require(0 < smoothing.sharpening <= 1, "sharpening")
    outcome = Outcome(
        fields.text("method"), fields.count("n_iter"), fields.optional("trouble", fields.text)
    )
    require(smoothing.matrix is None or is_positive_definite(smoothing.matrix), "the smoothing")
    sandwich = fields.optional("sandwich", fields.part)
    return Solution(
        fields.floats("theta", p), outcome, fields.flag("is_smoothed"), smoothing,
        fields.floats("score_cov", p, p), None if sandwich is None else _sandwich_from(sandwich, p),
        fields.floats("score_cov_at", p), fields.floats("slope_at", p),
        fields.value("small_sample", bool, str),
    )  # fmt: skip


def _estimator_state(estimator: Estimator, medium: Medium) -> dict[str, Any]:
    option = option_for(estimator)
    if isinstance(option, FlemingHarrington):
        return {"rho": option.rho, "gamma": option.gamma}
    return {"name": option} if isinstance(option, str) else {"weights": packed_code(option, medium)}


def _estimator_from(fields: Fields) -> Estimator:
    if "rho" in fields.state:
        return estimator_from(FlemingHarrington(fields.number("rho"), fields.number("gamma")))
    if "weights" in fields.state:
        return estimator_from(unpacked_code(fields.part("weights").state))
    return estimator_from(fields.text("name"))


def equation_state(equation: EstimatingFunction, medium: Medium) -> dict[str, Any]:
    if isinstance(equation, JointEquation):
        parts = [equation_state(own, medium) for own in equation.parts.values()]
        return {"kind": "joint", "event_types": list(equation.parts), "parts": parts}
    if isinstance(equation, UserEquation):
        score = equation.score
        return {
            "kind": "user",
            "score": packed_code(score.function, medium),
            "estimate": score.estimate,
            "is_vectorized": bool(score.is_vectorized),
            "n_units": None if score.n_units is None else int(score.n_units),
            "steps": equation.steps,
            "score_scale": equation.factor,
            "first_cov": equation.start,
            "sandwich": _sandwich_state(equation.linear),
        }
    assert isinstance(equation, Regression)
    state = {"rows": study_state(equation.study), "solution": _solution_state(equation.solution)}
    if isinstance(equation, QuantileEquation):
        return {"kind": "quantile", "tau": equation.tau, **state}
    assert isinstance(equation, AFTEquation)
    return {"kind": "aft", "estimator": _estimator_state(equation.estimator, medium), **state}


def _regression_from(fields: Fields) -> Regression:
    study, is_quantile = study_from(fields.part("rows")), fields.text("kind") == "quantile"
    require(len(study.sample.x) == len(study.names) + is_quantile, "the number of columns")
    solution = _solution_from(fields.part("solution"), study.sample)
    if is_quantile:
        return QuantileEquation(study, solution, fields.number("tau"))
    return AFTEquation(study, solution, _estimator_from(fields.part("estimator")))


def equation_from(fields: Fields) -> EstimatingFunction:
    if fields.text("kind") == "joint":
        parts = map(_regression_from, fields.parts("parts"))
        return JointEquation(dict(zip(fields.texts("event_types"), parts, strict=True)))
    if fields.text("kind") != "user":
        return _regression_from(fields)
    estimate = fields.finite("estimate", None)
    score = UserScore(
        unpacked_code(fields.part("score").state), estimate, fields.flag("is_vectorized"),
        fields.optional("n_units", fields.count),
    )  # fmt: skip
    p = len(estimate)
    return UserEquation(
        score, fields.finite("steps", p), fields.finite("score_scale", p),
        fields.finite("first_cov", p, p), _sandwich_from(fields.part("sandwich"), p),
    )  # fmt: skip
