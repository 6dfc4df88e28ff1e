"""The result of an AFT fit: time ratios, residuals and predictions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from .._errors import DataWarning, InputError, check_choice, listed, warn
from .._facts import AFTFacts
from .._input.arguments import finite_array
from .._input.column import column_of
from .._input.labels import as_groups, label_list
from .._input.new_rows import Reader, warn_if_far_outside, warn_of_gaps
from .._input.values import RowNames
from .._prediction.curve import Curve
from .._prediction.lifetimes import Lifetimes
from .._prediction.residuals import KINDS, Baseline, Residuals
from .._study.transforms import Transform
from .._types import Floats, Indices, public
from .cases import CaseOptions, Cases, check_options, paths_in, per_case
from .result import Result

_MOST_GROUPS = 20  # whose curves can be told apart
_NOT_REACHED = "The survival curve never reaches the quantile"
_TOO_LONG = "No fitted lifetime is as long as given="


@public
@dataclass(frozen=True, repr=False, eq=False)
class AFTResult(Result):
    """A fitted model g(T) = x'coef + error. A positive coefficient means longer life.

    Predictions use the Kaplan-Meier curve of the residuals in the row's stratum. They take `new`
    in the form of the fitted data, and `strata=` and `offset=` where those were given as arrays.
    An incomplete row gets NaN, with a warning. `given=` is the time already survived. With `stop=`
    (and `subject=`, for several) the rows are a path: each one's covariates hold until its stop.
    """

    _reader: Reader
    _about: AFTFacts
    _kept: Indices | None  # the positions of the rows used, if some were dropped
    _stored_baseline: Baseline | None = None  # in place of the data
    _stored_norm: float | None = None  # in place of the data, or of the user's weight function

    _KIND = "aft"

    def _contents(self, *, data: bool) -> dict[str, Any]:
        contents = super()._contents(data=data)
        if not data:
            contents |= {"kept": None, "stored_baseline": self._baseline}
        if not data or self._about.shows_score_norm:
            contents["stored_norm"] = self.score_norm
        return contents

    @property
    def _transform(self) -> Transform:
        return self._about.transform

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
        return Residuals(self._with_data("a residual").study, self._theta)

    @cached_property
    def _baseline(self) -> Baseline:
        return self._stored_baseline or self._residuals.baseline()

    @property
    def _follow_up(self) -> Floats:
        return self._baseline.follow_up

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

    @property
    def intercept(self) -> Any:
        """The Kaplan-Meier mean of the residuals; with strata, a dict with one for each.

        The largest residual counts as an event, so heavy censoring biases it downwards. With
        delayed entry it describes only those who live to enter; with recurrent events it is NaN.
        """
        means = [float(np.sum(curve.masses * curve.knots)) for curve in self._baseline.curves]
        means = [np.nan] * len(means) if self._about.is_recurrent else means
        labels = self._about.strata
        return means[0] if labels is None else dict(zip(label_list(labels), means, strict=True))

    def residuals(self, kind: str = "raw") -> Floats:
        """One for each row used, in the data's order.

        "raw" is g(time) - x'coef; "imputed" replaces a censored one by its conditional mean;
        "cox-snell", "martingale" and "deviance" come from the residuals' Nelson-Aalen hazard.
        """
        check_choice("kind of residual", kind, KINDS)
        return self._residuals.of_kind(kind)

    def _linear(self, new: Any, offset: Any) -> Floats:
        rows = self._reader.rows(new, offset)
        warn_if_far_outside(rows.matrix, self._limits, self.names)
        return rows.linear(self.coef)

    @property
    def _limits(self) -> Floats:
        if self._stored_baseline is not None:
            return self._stored_baseline.limits
        return self._residuals.study.column_limits

    def _lifetimes(self, linear: Floats) -> Lifetimes:
        """For a fit without strata."""
        always = np.full(len(linear), -np.inf)
        return Lifetimes(self._baseline.curves[0], self._transform, linear, always)

    def _coef_of_every_column(self) -> tuple[Floats, tuple[str, ...]]:
        """With zeros for the columns that were left out, and their names."""
        aliases = self._reader.aliases
        if aliases is None:
            return self.coef, ()
        coef = np.zeros(len(aliases.used) + len(aliases.names))
        coef[aliases.used] = self.coef
        return coef, aliases.names

    def predict_linear(self, new: Any, *, offset: Any = None) -> Floats:
        """x'coef and any offset for each row of `new`, without the intercept."""
        linear = self._linear(new, offset)
        warn_of_gaps(linear)
        return linear

    def _cases(self, new: Any, options: CaseOptions, *, are_lifetimes: bool = True) -> Cases:
        check_options(options)
        if are_lifetimes and self._about.is_recurrent:
            raise InputError(
                "Subjects here have several events, so the fit describes their number and no "
                "lifetime. Use predict_events."
            )
        linear = self._linear(new, options.get("offset"))
        n, labels = len(linear), self._about.strata
        stratum = self._reader.stratum_codes(new, options.get("strata"), labels, n)
        paths = paths_in(new, options, n)
        return Cases(self._baseline, self._transform, linear, stratum, paths, options.get("given"))

    def predict_survival(self, new: Any, times: Any, **options: Unpack[CaseOptions]) -> Floats:
        """The chance of outliving each time, as (rows, times), for those alive at `given`.

        Beyond a row's longest follow-up the curve stays at its last value.
        """
        cases, times = self._cases(new, options), finite_array(times, "times").ravel()
        return cases.predict(len(times), lambda own, _: own.survival(times), _TOO_LONG)

    def predict_events(self, new: Any, times: Any, **options: Unpack[CaseOptions]) -> Floats:
        """The expected number of events between `given` and each time, as (rows, times).

        Where a subject has at most one event, this is the cumulative hazard.
        """
        cases, times = (
            self._cases(new, options, are_lifetimes=False),
            finite_array(times, "times").ravel(),
        )
        return cases.predict(len(times), lambda own, _: own.cumulative_hazard(times), _TOO_LONG)

    def predict_quantile(self, new: Any, q: Any = 0.5, **options: Unpack[CaseOptions]) -> Floats:
        """The time by which a share `q` of those alive at `given` have failed.

        A list of q gives (rows, q). A quantile that the curve never reaches is NaN, with a warning.
        """
        cases, shares = self._cases(new, options), _shares(q)
        result = cases.predict(len(shares), lambda own, _: own.quantile(shares), _NOT_REACHED)
        return result if np.ndim(q) else result[:, 0]

    def predict_mean(self, new: Any, horizon: Any = None, **options: Unpack[CaseOptions]) -> Floats:
        """The mean of min(T, horizon), for those alive at `given`.

        Where the curve ends above zero before the horizon, the rest of its mass is put at its
        end. The result is then a lower bound, and a warning says so.
        """
        cases = self._cases(new, options)
        limits = per_case(horizon, "horizon", len(cases), np.inf)
        result, unknown_share = cases.predict(
            2, lambda own, rows: np.column_stack(own.mean(limits[rows])), _TOO_LONG
        ).T
        if (unknown_share > 0).any():
            warn(
                f"The mean is a lower bound in {RowNames()(unknown_share > 0)}: up to "
                f"{np.nanmax(unknown_share):.2g} of the chance lies beyond the longest follow-up. "
                "Give a shorter horizon= for a restricted mean.",
                DataWarning,
            )
        return result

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
        if self._about.shows_score_norm:
            facts["Solver"] += f"; standardised score norm {self.score_norm:.2g}"
        if self._about.shows_intercept and self._about.strata is None:
            facts["Intercept"] = f"{self.intercept:.4g}"
        if self._about.has_entries and (entry := self._baseline.entry) is not None:
            facts["Curves"] = f"for those alive at {entry:.6g}, unless given= says otherwise"
        return facts


def _shares(q: Any) -> Floats:
    shares = finite_array(q, "q").ravel()
    if ((shares <= 0) | (shares >= 1)).any():
        raise InputError(f"q must lie between 0 and 1, not {listed(shares)}.")
    return shares
