"""The state of a whole result. Its contents are the result's fields, by their names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._errors import InputError
from .._facts import JointFacts
from .._variance.covariance import Covariance
from .._variance.interface import Coordinates
from .._variance.leverage import Moments
from . import FORMAT
from .curves import baseline_from, baseline_state, uncertainty_from, uncertainty_state
from .equations import equation_from, equation_state
from .facts import about_from, about_state, facts_from, facts_state
from .fields import Fields, require
from .path import path_from, path_state
from .predictors import reader_from, reader_state
from .values import Medium, packed


def state_of(kind: str, contents: Mapping[str, Any], medium: Medium) -> dict[str, Any]:
    """Without an equation in `contents`, nothing of any single row is stored."""
    head = {"format": FORMAT, "result": kind, "facts": facts_state(contents["facts"])}
    if kind == "path":
        return head | path_state(contents, medium)
    equation, moments = contents["equation"], contents["stored_moments"]
    theta, to_user, offset = contents["coordinates"]
    state = head | {
        "estimate": {"theta": theta, "to_coef": to_user, "offset": offset},
        "variance": _variance_state(contents["covariance"]),
        "data": None if equation is None else equation_state(equation, medium),
        "covariance_moments": moments and {"mean": moments.mean, "products": moments.products},
    }
    if kind == "quantile":
        state["column_limits"] = contents["limits"]
    if "reader" in contents:
        state["predictors"] = reader_state(contents["reader"], medium, data=equation is not None)
    if kind == "aft":
        state["aft"] = _aft_state(contents)
    if kind == "joint":
        joint = contents["joint"]
        state["event_types"] = [
            {"name": key, "coefficients": list(names), "transform": joint.transforms[key]}
            for key, names in joint.names.items()
        ]
    return state


def contents_of(state: Any) -> tuple[str, dict[str, Any]]:
    number = state.get("format") if isinstance(state, dict) else None
    if isinstance(number, int) and number > FORMAT:
        raise InputError(
            f"This result was stored by a later aftsmooth, in format {number}. Upgrade to open it."
        )
    try:
        require(number == FORMAT, "the format number")
        return _contents_of(Fields(state))
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"This stored result is damaged: {reason}.") from error


def _contents_of(fields: Fields) -> tuple[str, dict[str, Any]]:
    kind, facts = fields.text("result"), facts_from(fields.part("facts"))
    if kind == "path":
        return kind, {"facts": facts, **path_from(fields, facts.names)}
    estimate = fields.part("estimate")
    p, data = len(facts.names), fields.optional("data", fields.part)
    equation = None if data is None else equation_from(data)
    require(kind in ("aft", "quantile", "joint", "user"), "the kind of result")
    require(data is None or data.text("kind") == kind, "the kind of data")
    require(equation is None or len(equation.theta) == p, "the number of coefficients")
    contents: dict[str, Any] = {
        "coordinates": Coordinates(
            estimate.floats("theta", p),
            estimate.floats("to_coef", p, p),
            estimate.floats("offset", p),
        ),
        "facts": facts,
        "covariance": _variance_from(fields.part("variance"), p),
        "equation": equation,
    }
    if kind in ("aft", "quantile"):
        contents["reader"] = reader_from(
            fields.part("predictors"), facts.names[kind == "quantile" :]
        )
    if (moments := fields.optional("covariance_moments", fields.part)) is not None:
        products = moments.floats("products", p, p, p, p)
        contents["stored_moments"] = Moments(moments.floats("mean", p, p), products)
    if kind == "quantile":
        contents["limits"] = fields.floats("column_limits", 2, p - 1)
    if kind == "aft":
        contents |= _aft_from(fields.part("aft"), p, has_data=data is not None)
    if kind == "joint":
        parts = {own.text("name"): own for own in fields.parts("event_types")}
        names = {key: own.texts("coefficients") for key, own in parts.items()}
        require(sum(map(len, names.values())) == p, "the event types")
        contents["joint"] = JointFacts(
            names, {key: own.text("transform") for key, own in parts.items()}
        )
    return kind, contents


def _variance_state(covariance: Covariance) -> dict[str, Any]:
    return {
        "method": covariance.method,
        "cov": covariance.cov,
        "trouble": covariance.trouble,
        "theta": covariance.estimate,
        "draws": covariance.draws,
        "draw_weights": covariance.weights,
        "draws_mimic_estimate": bool(covariance.is_distribution),
        "jackknife": covariance.jackknife,
        "diagnostics": packed(dict(covariance.diagnostics)),
        "df": covariance.df,
        "most_df": covariance.most_df and float(covariance.most_df),
        "undetermined": covariance.undetermined,
    }


def _variance_from(fields: Fields, p: int) -> Covariance:
    draws = fields.optional("draws", fields.floats, None, p)
    return Covariance(
        fields.text("method"), fields.floats("cov", p, p), fields.optional("trouble", fields.text),
        fields.optional("theta", fields.floats, p), draws,
        fields.optional("draw_weights", fields.floats, 0 if draws is None else len(draws)),
        fields.flag("draws_mimic_estimate"),
        fields.optional("jackknife", fields.floats, None, p, p), fields.value("diagnostics", dict),
        fields.optional("df", fields.floats, p),
        fields.optional("undetermined", fields.floats, None, p),
        fields.optional("most_df", fields.number),
    )  # fmt: skip


def _aft_state(contents: Mapping[str, Any]) -> dict[str, Any]:
    about, baseline, norm = contents["about"], contents["stored_baseline"], contents["stored_norm"]
    uncertainty = contents["stored_uncertainty"]
    return {
        **about_state(about),
        "score_norm": None if norm is None else float(norm),
        "rows_used": contents["kept"],
        "baseline": baseline and baseline_state(baseline),
        "uncertainty": uncertainty and uncertainty_state(uncertainty, len(baseline.curves)),
    }


def _aft_from(fields: Fields, p: int, *, has_data: bool) -> dict[str, Any]:
    about, uncertainty = about_from(fields), fields.optional("uncertainty", fields.part)
    n_strata = 1 if about.strata is None else len(about.strata)
    baseline = None if has_data else baseline_from(fields.part("baseline"), p, n_strata)
    require(has_data or fields.state["score_norm"] is not None, "the score norm")
    return {
        "about": about,
        "kept": fields.optional("rows_used", fields.indices, None, 2**62),
        "stored_baseline": baseline,
        "stored_norm": fields.optional("score_norm", fields.number),
        "stored_uncertainty": baseline and uncertainty and uncertainty_from(uncertainty, baseline),
    }
