"""The state of a whole result. Its contents are the result's fields, by their names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .._facts import AFTFacts, Facts, JointFacts
from .._input.aliases import Aliases
from .._input.checked import Encoder
from .._input.matrix import MatrixEncoder
from .._input.new_rows import Reader
from .._prediction.curve import Curve
from .._prediction.residuals import Baseline
from .._study.transforms import TRANSFORMS
from .._types import Floats
from .._variance.covariance import Covariance
from .._variance.interface import Coordinates
from .._variance.leverage import Moments
from . import FORMAT
from .equations import equation_from, equation_state
from .fields import Fields, require
from .values import Medium, packed


def state_of(kind: str, contents: Mapping[str, Any], medium: Medium) -> dict[str, Any]:
    """Without an equation in `contents`, nothing of any single row is stored."""
    equation, moments = contents["equation"], contents["stored_moments"]
    theta, to_user, offset = contents["coordinates"]
    state = {
        "format": FORMAT,
        "result": kind,
        "estimate": {"theta": theta, "to_coef": to_user, "offset": offset},
        "facts": _facts_state(contents["facts"]),
        "variance": _variance_state(contents["covariance"]),
        "data": None if equation is None else equation_state(equation, medium),
        "covariance_moments": moments and {"mean": moments.mean, "products": moments.products},
    }
    if kind == "quantile":
        state["column_limits"] = contents["limits"]
    if "reader" in contents:
        state["predictors"] = _reader_state(contents["reader"], medium, data=equation is not None)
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
    kind, facts, estimate = (
        fields.text("result"),
        _facts_from(fields.part("facts")),
        fields.part("estimate"),
    )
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
        contents["reader"] = _reader_from(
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


def _facts_state(facts: Facts) -> dict[str, Any]:
    counts = {name: getattr(facts, name) for name in ("n_iter", "n_obs", "n_events", "n_dropped")}
    return {
        "title": facts.title,
        "coefficients": list(facts.names),
        "headings": list(facts.lines),
        "lines": list(facts.lines.values()),
        **{name: None if count is None else int(count) for name, count in counts.items()},
        "trouble": facts.trouble,
        "notes": list(facts.notes),
        "is_narrow": facts.is_narrow,
    }


def _facts_from(fields: Fields) -> Facts:
    return Facts(
        fields.text("title"), fields.texts("coefficients"),
        dict(zip(fields.texts("headings"), fields.texts("lines"), strict=True)),
        fields.count("n_iter"), fields.optional("n_obs", fields.count),
        fields.optional("n_events", fields.count), fields.count("n_dropped"),
        fields.optional("trouble", fields.text), fields.texts("notes"), fields.flag("is_narrow"),
    )  # fmt: skip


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


def _reader_state(reader: Reader, medium: Medium, *, data: bool) -> dict[str, Any]:
    encoder, aliases = reader.encoder, reader.aliases
    state: dict[str, Any] = {
        "has_array_offset": reader.has_array_offset,
        "aliases": aliases
        and {"used": aliases.used, "others": list(aliases.names), "ties": aliases.ties},
    }
    if isinstance(encoder, MatrixEncoder):
        labels = None if encoder.labels is None else list(encoder.labels)
        return state | {"columns": list(encoder.names), "labels": labels}
    from .formula import formula_state  # which loads pandas and formulaic

    return state | {"formula": formula_state(encoder, medium, data=data)}  # type: ignore[arg-type]


def _reader_from(fields: Fields, names: tuple[str, ...]) -> Reader:
    encoder: Encoder
    if "formula" in fields.state:
        from .formula import formula_from

        encoder = formula = formula_from(fields.part("formula"))
        width = formula.n_columns
    else:
        columns = fields.texts("columns")
        encoder, width = (
            MatrixEncoder(columns, fields.optional("labels", fields.texts)),
            len(columns),
        )
    own, aliases = fields.optional("aliases", fields.part), None
    if own is not None:
        used = own.indices("used", len(names), width)
        aliases = Aliases(used, own.texts("others"), own.floats("ties", None, width + 1))
    require(width == len(names) + len(aliases.names if aliases else ()), "the number of columns")
    return Reader(encoder, names, aliases, fields.flag("has_array_offset"))


def _aft_state(contents: Mapping[str, Any]) -> dict[str, Any]:
    about, baseline, norm = contents["about"], contents["stored_baseline"], contents["stored_norm"]
    return {
        "transform": about.transform.name,
        "strata": packed(about.strata),
        "shows_score_norm": about.shows_score_norm,
        "shows_intercept": about.shows_intercept,
        "is_recurrent": about.is_recurrent,
        "has_entries": about.has_entries,
        "score_norm": None if norm is None else float(norm),
        "rows_used": contents["kept"],
        "baseline": baseline and {
            "knot_counts": np.array([len(curve.knots) for curve in baseline.curves]),
            "knots": np.concatenate([curve.knots for curve in baseline.curves]),
            "survival": np.concatenate([curve.survival[1:] for curve in baseline.curves]),
            "hazard": _hazards(baseline.curves) if about.has_entries else None,
            "entry": baseline.entry,
            "tolerance": float(baseline.curves[0].tolerance),
            "follow_up": baseline.follow_up,
            "column_limits": baseline.limits,
        },
    }  # fmt: skip


def _hazards(curves: list[Curve]) -> Floats:
    return np.concatenate([curve.cumulative_hazard(curve.knots) for curve in curves])


def _aft_from(fields: Fields, p: int, *, has_data: bool) -> dict[str, Any]:
    strata = fields.optional("strata", fields.labels)
    about = AFTFacts(
        TRANSFORMS[fields.text("transform")], strata, fields.flag("shows_score_norm"),
        fields.flag("shows_intercept"), fields.flag("is_recurrent"), fields.flag("has_entries"),
    )  # fmt: skip
    n_strata = 1 if strata is None else len(strata)
    return {
        "about": about,
        "kept": fields.optional("rows_used", fields.indices, None, 2**62),
        "stored_baseline": None
        if has_data
        else _baseline_from(fields.part("baseline"), p, n_strata),
        "stored_norm": fields.optional("score_norm", fields.number)
        if has_data
        else fields.number("score_norm"),
    }


def _baseline_from(fields: Fields, p: int, n_strata: int) -> Baseline:
    knots = fields.floats("knots", None)
    counts = fields.indices("knot_counts", n_strata, len(knots) + 1)
    require(counts.min() > 0 and counts.sum() == len(knots), "the curves")
    parts = (
        np.split(v, np.cumsum(counts)[:-1]) for v in (knots, fields.floats("survival", len(knots)))
    )
    curves = [
        Curve(e, np.r_[1.0, s], fields.number("tolerance")) for e, s in zip(*parts, strict=True)
    ]
    if (hazard := fields.optional("hazard", fields.floats, len(knots))) is not None:
        pairs = zip(curves, np.split(hazard, np.cumsum(counts)[:-1]), strict=True)
        curves = [curve._replace(hazard=np.r_[0.0, own]) for curve, own in pairs]
    follow_up, limits = fields.floats("follow_up", 2), fields.floats("column_limits", 2, p)
    return Baseline(curves, follow_up, limits, fields.optional("entry", fields.number))
