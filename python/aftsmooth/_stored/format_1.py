"""Opening the first release's pickles, which held its private objects as they were."""

from __future__ import annotations

import re
import sys
from collections import namedtuple
from typing import Any

import numpy as np

from .._equations.aft import AFTEquation
from .._equations.joint import JointEquation
from .._equations.quantile import QuantileEquation
from .._equations.user import UserEquation, UserScore
from .._estimators.base import Estimator
from .._estimators.catalogue import BY_NAME
from .._estimators.logrank import WeightedLogRank
from .._facts import AFTFacts, Facts, JointFacts
from .._fits.solution import Outcome, Smoothing, Solution
from .._input.matrix import MatrixEncoder
from .._input.new_rows import Reader
from .._scores.routing import Plan
from .._solvers.sandwich import Linearisation
from .._study.sample import Sample
from .._study.study import Study
from .._study.transforms import TRANSFORMS
from .._study.units import Units
from .._user_code import Absent
from .._variance.covariance import Covariance

_TUPLES = {
    "Linearisation": "slope score_cov cov n_iter trouble",
    "Outcome": "method n_iter trouble",
    "Root": "theta linear smoothing v_theta",
}


def stand_in(name: str) -> Any:
    """What a pickle gets for one of the old names: a public class, or a holder for its fields."""
    package = sys.modules["aftsmooth"]
    if name in package.__all__:
        return getattr(package, name)
    if name == "_lost_function":
        return Absent(None)
    return namedtuple(name, _TUPLES[name]) if name in _TUPLES else type(name, (), {})


def _fields(old: Any, names: str) -> list[Any]:
    return [getattr(old, name) for name in names.split()]


def contents_of(state: dict[str, Any]) -> dict[str, Any]:
    model, covariance = state["_model"], state["_covariance"]
    facts = Facts(
        *_fields(state["_facts"], "title names lines n_iter n_obs n_events n_dropped trouble notes")
    )
    equation = _equation(model, state.get("_parts", ()))
    contents = {
        "coordinates": equation.coordinates,
        "facts": facts,
        "covariance": Covariance(
            *_fields(covariance, "method cov trouble estimate draws weights is_distribution"),
            *_fields(covariance, "jackknife diagnostics"),
        ),
        "equation": equation,
    }
    if "_parts" in state:
        contents["joint"] = JointFacts(state["_parts"], state["_scales"])
    if "_encoder" in state:
        encoder = _encoder(state["_encoder"], state.get("_strata_column"))
        contents["reader"] = Reader(encoder, equation.study.names)
    if isinstance(equation, QuantileEquation):
        contents["limits"] = equation.study.column_limits
    if isinstance(equation, AFTEquation):
        study, estimator = equation.study, equation.estimator
        about = AFTFacts(
            study.transform, study.strata, not estimator.is_monotone, estimator.is_least_squares
        )
        is_lost = isinstance(model.estimator.function, Absent)
        contents |= {"about": about, "kept": state["_kept"], "stored_baseline": None}
        contents["stored_norm"] = np.nan if is_lost else None
    return contents


def _equation(model: Any, event_types: Any = ()) -> Any:
    kind = type(model).__name__
    if kind == "JointModel":
        return JointEquation(dict(zip(event_types, map(_equation, model._models), strict=True)))
    if kind == "UserModel":
        score = UserScore(*_fields(model, "_score _estimate _vectorized _n_units"))
        linear = Linearisation(*model._pilot)
        return UserEquation(score, model._steps, model._factor, model._start, linear)
    study, root, own = _study(model.study), model._root, vars(model)
    smoothing, slope_theta = Smoothing(root.smoothing), model.theta
    if kind == "AFTModel":
        plan = model._plan
        plan = plan and Plan(
            *_fields(plan, "windows spread floor leverage_limit n_pairs theta trace")
        )
        smoothing = Smoothing(
            root.smoothing, model.adapts, model.bandwidth, model._evaluation, model.route, plan
        )
    elif not root.linear.trouble:
        slope_theta = root.theta
    solution = Solution(
        model.theta, Outcome(*model.outcome), own.get("is_smoothed", False), smoothing,
        root.linear.score_cov, Linearisation(*own["_pilot"]) if own.get("_pilot") else None,
        own.get("_v_theta", model.theta), slope_theta,
    )  # fmt: skip
    if kind == "AFTModel":
        return AFTEquation(study, solution, _estimator(model.estimator))
    return QuantileEquation(study, solution, model.tau)


def _estimator(old: Any) -> Estimator:
    named = {estimator.name: estimator for estimator in BY_NAME.values()}
    return named.get(old.name) or WeightedLogRank(*_fields(old, "name rho gamma function"))


def _study(old: Any) -> Study:
    sample = Sample(*_fields(old.sample, "x y event weight bounds n_obs n_events h2 max_threads"))
    units = Units(*_fields(old.units, "rows weight count cluster labels is_sampled"))
    return Study(
        sample, units, old.names, TRANSFORMS[old.transform.name],
        *_fields(old, "matrix x_centres y_centre y_spread order strata has_heavy_ties resolution"),
    )  # fmt: skip


def _encoder(old: Any, strata_column: str | None) -> Any:
    if type(old).__name__ == "MatrixEncoder":
        return MatrixEncoder(old.names, old.names if old.is_named else None)
    from .._formula.coding import Part, Product
    from .._formula.encoder import FormulaEncoder
    from .._formula.quoting import as_code, spelt

    products, codes, levels = [], {}, dict[str, Any]()
    for scoped in (scoped for term in old.spec.structure for scoped in term.scoped_terms):
        parts = tuple(Part(part.factor.expr, part.reduced) for part in scoped.factors)
        products += [Product(parts, scoped.scale)] if parts else []
        for name, _ in parts:
            codes[name] = spelt(name) if name in old.variables else "~".join(as_code(name))
            known = old.spec.encoder_state.get(name, (None, {}))[1].get("categories")
            levels |= {} if known is None else {name: tuple(known)}
    strata = () if strata_column is None else (spelt(strata_column),)
    return FormulaEncoder(codes, levels, tuple(products), len(old.names), (), strata, _memory(old))


def _tenth_power(x: Any) -> Any:
    return np.power(x, 10)


def _memory(old: Any) -> Any:
    from .._formula.memory import Memory, Module
    from .._formula.outcomes import is_plain_data
    from .._formula.variables import Variable

    own, modules = old.context
    variables = {
        name: Variable("any") if levels is None else Variable("factor", tuple(levels))
        for name, levels in old.variables.items()
    }
    constants = {name: value for name, value in own.items() if is_plain_data(value)}
    code = {name: value for name, value in own.items() if name not in constants}
    code |= {name: Module(module) for name, module in modules.items()}
    if "exp10(" in old.text:  # the fit used formulaic's, so its predictions must too
        code["exp10"] = _tenth_power
    # formulaic keyed a transform by its call, with any odd column's name made an identifier.
    quoted = {re.sub(r"^(?=\d)|\W", "_", name): f"`{name}`" for name in variables}
    states = {}
    for call, state in old.spec.transform_state.items():
        states[
            re.sub(
                r"\w+", lambda m: quoted[m[0]] if quoted.get(m[0], "\0") in old.text else m[0], call
            )
        ] = state
    outside = {
        name
        for name, value in constants.items()
        if np.ndim(value) and name in old.spec.encoder_state
    }
    return Memory(variables, constants, states, code, outside)
