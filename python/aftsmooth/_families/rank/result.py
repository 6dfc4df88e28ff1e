"""The result of an AFT fit: time ratios, residuals and predictions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.compatibility import public
from ..._core.errors import DataWarning, InputError, check_choice, warn
from ..._core.state import Fields, Medium, require
from ..._core.types import Floats, Indices
from ..._design.design import Design
from ..._design.eventless import SetAside
from ..._design.input.column import column_of
from ..._design.input.labels import as_groups, label_list
from ..._design.input.values import RowNames, finite_array
from ..._design.options import checks_options
from ..._design.state import reader_from
from ..._prediction.cases import CaseOptions
from ..._prediction.intervals import PredictionIntervals
from ..._prediction.kaplan_meier import KaplanMeier
from ..._prediction.outcomes import Outcomes, fitted_outcomes, with_rows_set_aside
from ..._prediction.residuals import KINDS, Baseline, Residuals
from ..._prediction.state import baseline_from, baseline_state, uncertainty_from, uncertainty_state
from ..._prediction.uncertainty import Uncertainty, uncertainty_of
from ..._results.predictor import Predictor, SurvivalFacts, checked_shares
from ..._results.regressions import RegressionResult
from ..._results.unbounded import Unbounded
from .cautions import ROUNDED
from .checks.result import CheckResult
from .checks.tests import run_checks
from .equation import RankEquation

_MOST_GROUPS = 20  # whose curves can be told apart


def residuals_with(
    design: Design, theta: Floats, unbounded: Unbounded | None, aside: SetAside | None
) -> Residuals:
    if unbounded is None or aside is None:
        return Residuals(design, theta)
    coef = unbounded.widened(design.to_user @ theta) + unbounded.shift
    linear = aside.table @ coef + aside.offset
    return Residuals(design, theta, unbounded.stratum_shift, aside, linear)


@public
@dataclass(frozen=True, repr=False, eq=False)
class AFTResult(RegressionResult, Predictor):
    """A fitted model g(T) = x'coef + error. A positive coefficient means longer life."""

    _about: SurvivalFacts
    _shows_score_norm: bool  # in the summary
    _shows_intercept: bool
    _kept: Indices | None  # the positions of the rows used, if some were dropped
    _stored_baseline: Baseline | None = None  # in place of the data
    _stored_norm: float | None = None  # in place of the data, or of the user's weight function
    _stored_uncertainty: Uncertainty | None = None  # in place of the data
    _aside: SetAside | None = None  # the rows of levels with no events

    _KIND = "aft"

    def _state(self, medium: Medium, *, data: bool) -> dict[str, Any]:
        state = super()._state(medium, data=data)
        baseline, uncertainty = self._stored_baseline, self._stored_uncertainty
        if not data:
            baseline = self._baseline
            with suppress(InputError):  # there are no intervals, or their function is lost
                uncertainty = self._uncertainty
        norm = self.score_norm if not data or self._shows_score_norm else self._stored_norm
        state["aft"] = self._about.state() | {
            "shows_score_norm": bool(self._shows_score_norm),
            "shows_intercept": bool(self._shows_intercept),
            "score_norm": None if norm is None else float(norm),
            "rows_used": self._kept if data else None,
            "set_aside": self._aside.state() if data and self._aside else None,
            "baseline": baseline and baseline_state(baseline),
            "uncertainty": uncertainty and uncertainty_state(uncertainty, self._about.n_strata),
        }
        return state

    @classmethod
    def _equation_from(cls, fields: Fields) -> RankEquation:
        return RankEquation.read(fields)

    @classmethod
    def _fields_from(cls, fields: Fields) -> dict[str, Any]:
        found, own = super()._fields_from(fields), fields.part("aft")
        names, about, baseline = found["_facts"].names, SurvivalFacts.read(own), None
        if found["_equation"] is None:
            baseline = baseline_from(own.part("baseline"), len(names), about.n_strata)
            require(own.state["score_norm"] is not None, "the score norm")
        tables, aside = (own.optional(name, own.part) for name in ("uncertainty", "set_aside"))
        p = len(found["_coordinates"].theta)
        unbounded = found["_unbounded"]
        require(
            not unbounded or unbounded.levels.constants.shape[1] == about.n_strata, "the strata"
        )
        return found | {
            "_reader": reader_from(fields.part("predictors"), names),
            "_about": about,
            "_shows_score_norm": own.boolean("shows_score_norm"),
            "_shows_intercept": own.boolean("shows_intercept"),
            "_kept": own.optional("rows_used", own.indices, None, 2**62),
            "_stored_baseline": baseline,
            "_stored_norm": own.optional("score_norm", own.number),
            "_stored_uncertainty": baseline
            and tables
            and uncertainty_from(tables, baseline.curves, p),
            "_aside": aside and SetAside.read(aside, len(names), about.n_strata),
        }

    @property
    def _transform_name(self) -> str:
        return self._transform.name

    @cached_property
    def score_norm(self) -> float:
        """The length of the standardised score at the root found; near 0 at a true root."""
        if self._stored_norm is not None:
            return self._stored_norm
        return float(self._with_data("score_norm").score_norm())

    @cached_property
    def _residuals(self) -> Residuals:
        design = self._with_data("a residual").design
        return residuals_with(design, self._theta, self._unbounded, self._aside)

    def _with_data(self, purpose: str) -> Any:
        if len(self._theta) == 0:
            raise InputError(
                f"No coefficient of this fit has a finite estimate, as {purpose} needs."
            )
        return super()._with_data(purpose)

    @cached_property
    def _baseline(self) -> Baseline:
        return self._stored_baseline or self._residuals.baseline()

    def _curves_by(self, by: Any) -> dict[Any, KaplanMeier]:
        """The residuals' curve in each group of rows, or by default in each stratum."""
        if by is None:
            labels = ["all"] if self._about.strata is None else label_list(self._about.strata)
            return dict(zip(labels, self._baseline.curves, strict=True))
        column, n = column_of(by, "by"), len(self.residuals())
        if self._kept is not None and len(column) != n and len(column) > self._kept[-1]:
            column = column.take(self._kept)
        if len(column) != n:
            raise InputError(f"by has {len(column):,} values, and the fit has {n:,} rows.")
        if column.is_missing is not None:
            raise InputError(f"by is missing in {RowNames(self._kept)(column.is_missing)}.")
        groups = as_groups(np.asarray(column.values), "by")
        if len(groups.labels) > _MOST_GROUPS:
            raise InputError(f"by has {len(groups.labels):,} values. Cut it into a few groups.")
        return dict(zip(label_list(groups.labels), self._residuals.curves_by(groups), strict=True))

    def residuals(self, kind: str = "raw") -> Floats:
        """One for each row used, in the data's order.

        "raw" is g(time) - x'coef; "imputed" replaces a censored one by its conditional mean;
        "cox-snell", "martingale" and "deviance" come from the residuals' Nelson-Aalen hazard.
        """
        check_choice("kind of residual", kind, KINDS)
        return self._residuals.of_kind(kind)

    @property
    def _limits(self) -> Floats:
        if self._stored_baseline is not None:
            return self._stored_baseline.limits
        return self._residuals.limits

    def _fitted_outcomes(self) -> Outcomes:
        rows = fitted_outcomes(self._with_data("judging it on its own rows").design, self._theta)
        if (aside := self._aside) is None or self._unbounded is None:
            return rows
        linear = aside.table @ self.coef + aside.offset
        return with_rows_set_aside(rows, self._unbounded.stratum_shift, aside, linear)

    def check(self) -> CheckResult:
        """Test each term's form, and whether it only stretches time; and all of that at once."""
        equation = self._with_data("check")
        checks = run_checks(equation, dict(zip(self.names, self._facts.terms, strict=True)))
        return CheckResult(_fit=self, _checks=checks, _equation=equation)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        self._require_cov()
        if (stored := self._stored_uncertainty) is not None:
            tables = filter(None, map(stored.table, range(self._about.n_strata)))
            is_rounded = any(note.startswith(ROUNDED) for note in self._facts.notes)
            if is_rounded and any(table.unrounded is None for table in tables):
                warn(
                    "This result was saved without its data by an earlier release, so these "
                    "limits do not allow for the rounding of its times. Fit again.",
                    DataWarning,
                )
            return stored
        equation, residuals = self._with_data("an interval"), self._residuals
        return uncertainty_of(equation, residuals, self._covariance)

    def _intervals(
        self, new: Any, options: CaseOptions, level: float, **how: bool
    ) -> PredictionIntervals:
        cases, is_eventless = self._cases(new, options, **how), None
        if self._unbounded is not None and cases.matrix is not None:
            levels, baseline = self._unbounded.levels, cases.baseline
            is_eventless = np.asarray(levels.moves(cases.matrix, cases.stratum).any(axis=1))
            baseline = baseline._replace(limits=baseline.limits[:, levels.used])
            cases = replace(cases, matrix=cases.matrix[:, levels.used], baseline=baseline)
        return PredictionIntervals(
            cases=cases,
            uncertainty=self._uncertainty,
            level=level,
            undetermined=self._covariance.undetermined,
            is_eventless=is_eventless,
        )

    @checks_options()
    def survival_interval(
        self,
        new: Any,
        times: Any,
        level: float = 0.95,
        *,
        given: Any = None,
        strata: Any = None,
        offset: Any = None,
        stop: Any = None,
        subject: Any = None,
    ) -> tuple[Floats, Floats]:
        """The lower and upper limits of `predict_survival`, at each time on its own.

        Beyond a row's longest follow-up the data set no lower limit, so it is 0.
        """
        options = CaseOptions.among(locals())
        return self._intervals(new, options, level).survival(finite_array(times, "times").ravel())

    @checks_options()
    def quantile_interval(
        self,
        new: Any,
        q: Any = 0.5,
        level: float = 0.95,
        *,
        given: Any = None,
        strata: Any = None,
        offset: Any = None,
        stop: Any = None,
        subject: Any = None,
    ) -> tuple[Floats, Floats]:
        """The lower and upper limits of `predict_quantile`, from where the survival band crosses.

        An upper limit that the data do not reach is infinite, with a warning.
        """
        options = CaseOptions.among(locals())
        lower, upper = self._intervals(new, options, level).quantiles(checked_shares(q))
        return (lower, upper) if np.ndim(q) else (lower[:, 0], upper[:, 0])

    def _columns(self, level: float) -> dict[str, Floats]:
        columns, transform = super()._columns(level), self._transform
        for key, source in (("", "coef"), ("_lower", "lower"), ("_upper", "upper")):
            ratio = transform.inverse(columns[source])
            columns["time_ratio" + key] = ratio if transform.log_unit else ratio * np.nan
        return columns

    def _shown_columns(self, level: float) -> dict[str, Floats]:
        shown, transform = super()._shown_columns(level), self._transform
        if transform.log_unit is None:
            return shown
        limits = {key: transform.inverse(shown.pop(key)) for key in list(shown)[-2:]}
        return shown | {"time ratio": transform.inverse(self.coef)} | limits

    def _shown_facts(self) -> dict[str, str]:
        facts = super()._shown_facts()
        if self._shows_score_norm and "Solver" in facts:
            shown = "under 0.001" if self.score_norm < 0.001 else f"{self.score_norm:.2g}"
            facts["Solver"] += f"; standardised score norm {shown}"
        if self._shows_intercept and self._about.strata is None:
            facts["Intercept"] = f"{self.intercept:.4g}"
        if self._about.has_entries and (entry := self._baseline.entry) is not None:
            facts["Curves"] = f"for those alive at {entry:.6g}, unless given= says otherwise"
        return facts
