"""The tests of each term's form and spread, and of all together."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._core.errors import InputError
from ...._core.linalg import inverse_or_nan
from ...._core.types import Floats
from ...._design.splines import curved_columns
from ..equation import RankEquation
from ..scores import steps
from .columns import CheckedTerm, terms_and_curves
from .scores import Scores
from .statistic import Statistics, Test

_STAGES = np.linspace(0.1, 0.9, 5)  # shares of the events, around which a hazard ratio is taken


class Shape(NamedTuple):
    """What the model missed, with its standard error, at some points."""

    at: Floats
    values: Floats  # (curves, points)
    se: Floats


class TermChecks(NamedTuple):
    term: CheckedTerm
    form: Test | None
    spread: Test
    bend: (
        tuple[Floats, Floats] | None
    )  # one step's coefficients of the curves, and their covariance


class Checks(NamedTuple):
    terms: list[TermChecks]
    overall: Test
    is_coarse: bool  # the rounding, for a sample of this size


def _survival_at_events(equation: RankEquation) -> tuple[Floats, Floats]:
    """The residuals' Kaplan-Meier value at each event, and its weight."""
    sample = equation.sample
    is_event = sample.event.view(bool)
    survival = steps.survival_before(sample, sample.residuals(equation.theta))
    return survival[is_event], sample.weight[is_event]


def run_checks(equation: RankEquation, term_of: Mapping[str, str]) -> Checks:
    design = equation.design
    if not np.isfinite(equation.pilot().cov).all():
        raise InputError("This fit found no root with a slope, so there is no model to check.")
    terms, curves = terms_and_curves(design, term_of)
    scores, (survival, weight) = Scores(equation, curves), _survival_at_events(equation)
    centre = weight @ survival**2 / (weight @ survival)
    form, spread = scores.of_extra_columns(), scores.under_weights(lambda s: s * (s - centre))
    if design.by_row.sample.largest_stratum < 3 and design.by_row.units.count is None:
        spread.terms[:] = spread.unrounding[:] = 0.0  # a pair has no early and late
    statistics, found, first = Statistics(design, [form, spread]), [], 0
    for term in terms:
        of_form, bend = None, None
        if term.knots is not None:
            own = list(range(first, first := first + len(term.knots) - 2))
            step = -design.y_spread * inverse_or_nan(form.slope[np.ix_(own, own)])
            bend = step @ statistics.score[own], step @ statistics.cov[np.ix_(own, own)] @ step.T
            of_form = statistics.test(own) if statistics.cov[own, own].all() else None
        own = [len(curves) + k for k in term.columns]
        found.append(
            TermChecks(
                term=term,
                form=of_form,
                spread=statistics.test(own, may_be_rare=term.is_indicator),
                bend=bend,
            )
        )
    return Checks(
        terms=found,
        overall=statistics.test(list(range(len(statistics.score)))),
        is_coarse=statistics.is_coarse,
    )


def missed_form(checks: TermChecks) -> Shape:
    """On the scale of g(time), as a departure from the best straight line."""
    term = checks.term
    assert checks.bend is not None
    assert term.knots is not None
    (coef, cov), line = checks.bend, np.vander(term.quantiles - term.quantiles.mean(), 2)
    curves = curved_columns(term.quantiles, term.knots).T
    curves -= line @ np.linalg.lstsq(line, curves)[0]
    se = np.sqrt(((curves @ cov) * curves).sum(axis=1))
    return Shape(at=term.quantiles, values=(curves @ coef)[None], se=se[None])


def missed_spread(equation: RankEquation, term: CheckedTerm) -> Shape:
    """The log hazard ratio that is left in the residuals, from the early events to the late."""
    design, (survival, weight) = equation.design, _survival_at_events(equation)
    scores, order = Scores(equation, np.empty((0, len(design.sample.y)))), np.argsort(-survival)
    passed = np.cumsum(weight[order]) / weight.sum()
    to_user = np.linalg.inv(design.matrix)
    variance = ((to_user @ design.sample.event_covariance) * to_user).sum(axis=1)[term.columns]

    def near(stage: float, s: Floats) -> Floats:
        share = np.interp(-s, -survival[order], passed)
        return np.maximum(1 - np.abs(share - stage) / (_STAGES[1] - _STAGES[0]), 0.0)

    found = []
    for stage in _STAGES:
        statistics = Statistics(design, [scores.under_weights(partial(near, stage))])
        both = np.array([statistics.score, np.sqrt(statistics.cov.diagonal())])[:, term.columns]
        found.append(both / (variance * (weight @ near(stage, survival) or np.nan)))
    return Shape(_STAGES, *np.transpose(found, (1, 2, 0)))
