"""The result of an AFT fit: time ratios, residuals and predictions."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from .._checks.tests import run_checks
from .._errors import InputError, check_choice
from .._facts import AFTFacts
from .._input.arguments import finite_array
from .._input.column import column_of
from .._input.labels import as_groups, label_list
from .._input.new_rows import Reader
from .._input.values import RowNames
from .._prediction.curve import Curve
from .._prediction.outcomes import Outcomes, fitted_outcomes
from .._prediction.residuals import KINDS, Baseline, Residuals
from .._prediction.uncertainty import Uncertainty, uncertainty_of
from .._types import Floats, Indices, public
from .bands import Bands
from .cases import CaseOptions
from .check import CheckResult
from .predictor import Predictor, checked_shares
from .result import Result

_MOST_GROUPS = 20  # whose curves can be told apart


@public
@dataclass(frozen=True, repr=False, eq=False)
class AFTResult(Result, Predictor):
    """A fitted model g(T) = x'coef + error. A positive coefficient means longer life."""

    _reader: Reader
    _about: AFTFacts
    _kept: Indices | None  # the positions of the rows used, if some were dropped
    _stored_baseline: Baseline | None = None  # in place of the data
    _stored_norm: float | None = None  # in place of the data, or of the user's weight function
    _stored_uncertainty: Uncertainty | None = None  # in place of the data

    _KIND = "aft"

    def _contents(self, *, data: bool) -> dict[str, Any]:
        contents = super()._contents(data=data)
        if not data:
            contents |= {"kept": None, "stored_baseline": self._baseline}
            with suppress(InputError):  # there are no intervals, or their function is lost
                contents["stored_uncertainty"] = self._uncertainty
        if not data or self._about.shows_score_norm:
            contents["stored_norm"] = self.score_norm
        return contents

    @cached_property
    def score_norm(self) -> float:
        """The length of the standardised score at the root found; near 0 at a true root."""
        if self._stored_norm is not None:
            return self._stored_norm
        return float(self._with_data("score_norm").score_norm())

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self._with_data("a residual").study, self._theta)

    @cached_property
    def _baseline(self) -> Baseline:
        return self._stored_baseline or self._residuals.baseline()

    def _curves_by(self, by: Any) -> dict[Any, Curve]:
        """The residuals' curve in each group of rows, or by default in each stratum."""
        if by is None:
            labels = ["all"] if self._about.strata is None else label_list(self._about.strata)
            return dict(zip(labels, self._baseline.curves, strict=True))
        column, n = column_of(by, "by"), len(self.residuals())
        if self._kept is not None and len(column) != n and len(column) > self._kept[-1]:
            column = column.take(self._kept)
        if len(column) != n:
            raise InputError(f"by has {len(column):,} values, and the fit has {n:,} rows.")
        if column.gaps is not None:
            raise InputError(f"by is missing in {RowNames(self._kept)(column.gaps)}.")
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
        return self._residuals.study.column_limits

    def _fitted_outcomes(self) -> Outcomes:
        return fitted_outcomes(self._with_data("judging it on its own rows").study, self._theta)

    def check(self) -> CheckResult:
        """Test each term's form, and whether it only stretches time; and all of that at once."""
        equation = self._with_data("check")
        return CheckResult(self, run_checks(equation), equation)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        self._require_cov()
        if self._stored_uncertainty is not None:
            return self._stored_uncertainty
        equation, residuals = self._with_data("an interval"), self._residuals
        return uncertainty_of(equation, residuals, self._covariance)

    def _bands(self, new: Any, options: CaseOptions, level: float, **how: bool) -> Bands:
        cases = self._cases(new, options, **how)
        return Bands(cases, self._uncertainty, level, self._covariance.undetermined)

    def survival_interval(
        self, new: Any, times: Any, level: float = 0.95, **options: Unpack[CaseOptions]
    ) -> tuple[Floats, Floats]:
        """The lower and upper limits of `predict_survival`, at each time on its own.

        Beyond a row's longest follow-up the data set no lower limit, so it is 0.
        """
        return self._bands(new, options, level).survival(finite_array(times, "times").ravel())

    def quantile_interval(
        self, new: Any, q: Any = 0.5, level: float = 0.95, **options: Unpack[CaseOptions]
    ) -> tuple[Floats, Floats]:
        """The lower and upper limits of `predict_quantile`, from where the survival band crosses.

        An upper limit that the data do not reach is infinite, with a warning.
        """
        lower, upper = self._bands(new, options, level).quantiles(checked_shares(q))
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
        if self._about.shows_score_norm and "Solver" in facts:
            shown = "under 0.001" if self.score_norm < 0.001 else f"{self.score_norm:.2g}"
            facts["Solver"] += f"; standardised score norm {shown}"
        if self._about.shows_intercept and self._about.strata is None:
            facts["Intercept"] = f"{self.intercept:.4g}"
        if self._about.has_entries and (entry := self._baseline.entry) is not None:
            facts["Curves"] = f"for those alive at {entry:.6g}, unless given= says otherwise"
        return facts
