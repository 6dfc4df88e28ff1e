"""The result of an AFT fit: time ratios, residuals and predictions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._data.sample import TIE_TOLERANCE
from .._errors import DataWarning, InputError, check_choice, listed, warn
from .._input.options import finite_array
from .._input.values import RowNames, as_array, as_column, as_groups, missing_in
from .._machine import require_memory
from .._models.aft import AFTModel
from .._types import Floats, Indices
from .curve import Curve
from .prediction import Lifetimes
from .regression import RegressionResult


@dataclass(frozen=True, repr=False, eq=False)
class AFTResult(RegressionResult):
    """A fitted model g(T) = x'coef + error. A positive coefficient means longer life.

    Predictions use the Kaplan-Meier curve of the residuals in the row's stratum. They take `new`
    in the form of the fitted data, and `strata=` where the strata were given as an array.
    """

    _model: AFTModel
    _strata_column: str | None

    @cached_property
    def score_norm(self) -> float:
        """The length of the standardised score at the root found; near 0 at a true root."""
        return self._model.score_norm()

    @cached_property
    def _raw_residuals(self) -> Floats:
        study = self._model.study
        shift = study.y_centre - self.coef @ study.x_centres
        e = study.y_spread * study.sample.residuals(self._theta)
        return e + np.repeat(shift, np.diff(study.sample.bounds))

    def _stratum_slices(self) -> list[slice]:
        bounds = self._model.sample.bounds
        return [slice(*ends) for ends in pairwise(bounds)]

    @cached_property
    def _curves(self) -> list[Curve]:
        sample, e = self._model.sample, self._raw_residuals
        tolerance = TIE_TOLERANCE * self._model.study.y_spread + 4e-16 * float(np.abs(e).max())
        return [
            Curve.fit(e[rows], sample.event[rows], sample.weight[rows], tolerance)
            for rows in self._stratum_slices()
        ]

    def _curves_by(self, by: Any) -> dict[Any, Curve]:
        """The residuals' curve in each group of rows, or by default in each stratum."""
        study = self._model.study
        if by is None:
            labels = ["all"] if study.strata is None else study.strata.tolist()
            return dict(zip(labels, self._curves, strict=True))
        values, e = as_column(by, "by"), self.residuals()
        if self._kept is not None and len(values) != len(e) and len(values) > self._kept[-1]:
            values = values[self._kept]
        if len(values) != len(e):
            raise InputError(f"by has {len(values):,} values, and the fit has {len(e):,} rows.")
        if missing_in(values).any():
            raise InputError(f"by is missing in {RowNames(self._kept)(missing_in(values))}.")
        groups = as_groups(values, "by")
        if len(groups.labels) > 20:
            raise InputError(f"by has {len(groups.labels):,} values. Cut it into a few groups.")
        event, weight = study.in_user_order(study.sample.event), study.unsorted(study.units.weight)
        members = {label: groups.codes == k for k, label in enumerate(groups.labels.tolist())}
        tolerance = self._curves[0].tolerance
        return {k: Curve.fit(e[m], event[m], weight[m], tolerance) for k, m in members.items()}

    def _follow_up(self) -> Floats:
        """The shortest and the longest time in the data."""
        study = self._model.study
        ends = np.array([study.sample.y.min(), study.sample.y.max()])
        return study.transform.inverse(study.y_centre + study.y_spread * ends)

    @property
    def intercept(self) -> Any:
        """The Kaplan-Meier mean of the residuals; with strata, a dict with one for each.

        The largest residual counts as an event, so heavy censoring biases it downwards.
        """
        means = [float(np.sum(curve.masses * curve.knots)) for curve in self._curves]
        labels = self._model.study.strata
        return means[0] if labels is None else dict(zip(labels.tolist(), means, strict=True))

    def residuals(self, kind: str = "raw") -> Floats:
        """One for each row used, in the data's order.

        "raw" is g(time) - x'coef; "imputed" replaces a censored one by its conditional mean;
        "cox-snell", "martingale" and "deviance" come from the residuals' Nelson-Aalen hazard.
        """
        check_choice(
            "kind of residual", kind, ("raw", "imputed", "cox-snell", "martingale", "deviance")
        )
        values, event = self._raw_residuals.copy(), self._model.sample.event
        if kind != "raw":
            for curve, rows in zip(self._curves, self._stratum_slices(), strict=True):
                e = values[rows]
                if kind == "imputed":
                    values[rows] = np.where(event[rows], e, curve.mean_beyond(e))
                else:
                    values[rows] = curve.cumulative_hazard(e)
        if kind == "deviance":
            deviance = 2 * (values - event - np.log(np.where(event, values, 1.0)))
            values = np.sign(event - values) * np.sqrt(np.maximum(deviance, 0.0))
        return self._model.study.in_user_order(event - values if kind == "martingale" else values)

    def predict_linear(self, new: Any) -> Floats:
        """x'coef for each row of `new`, without the intercept."""
        return self._encoder.matrix(new) @ self.coef

    def predict_survival(
        self, new: Any, times: Any, *, given: Any = None, strata: Any = None
    ) -> Floats:
        """The chance of outliving each time, as (rows, times), for those alive at `given`.

        Beyond a row's longest follow-up the curve stays at its last value.
        """
        linear, times = self.predict_linear(new), finite_array(times, "times").ravel()
        what = f"A matrix of {len(linear):,} rows by {len(times):,} times"
        require_memory(4 * len(linear) * len(times), what, "Predict fewer rows or times at once.")
        result = np.empty((len(linear), len(times)))
        for rows, lifetimes in self._lifetimes(new, linear, given, strata):
            result[rows] = lifetimes.survival(times)
        return _reporting_gaps(result, "No fitted lifetime is as long as given=")

    def predict_quantile(
        self, new: Any, q: Any = 0.5, *, given: Any = None, strata: Any = None
    ) -> Floats:
        """The time by which a share `q` of those alive at `given` have failed.

        A list of q gives (rows, q). A quantile that the curve never reaches is NaN, with a warning.
        """
        linear, shares = self.predict_linear(new), finite_array(q, "q").ravel()
        if ((shares <= 0) | (shares >= 1)).any():
            raise InputError(f"q must lie between 0 and 1, not {listed(shares)}.")
        what = f"A matrix of {len(linear):,} rows by {len(shares):,} quantiles"
        require_memory(4 * len(linear) * len(shares), what, "Predict fewer rows at once.")
        result = np.empty((len(linear), len(shares)))
        for rows, lifetimes in self._lifetimes(new, linear, given, strata):
            result[rows] = lifetimes.quantile(shares)
        _reporting_gaps(result, "The survival curve never reaches the quantile")
        return result if np.ndim(q) else result[:, 0]

    def predict_mean(
        self, new: Any, horizon: Any = None, *, given: Any = None, strata: Any = None
    ) -> Floats:
        """The mean of min(T, horizon), for those alive at `given`.

        Where the curve ends above zero before the horizon, the rest of its mass is put at its
        end. The result is then a lower bound, and a warning says so.
        """
        linear = self.predict_linear(new)
        limits = _per_row(horizon, "horizon", len(linear), np.inf)
        result, unknown_share = np.empty((2, len(linear)))
        for rows, lifetimes in self._lifetimes(new, linear, given, strata):
            result[rows], unknown_share[rows] = lifetimes.mean(limits[rows])
        if (unknown_share > 0).any():
            warn(
                f"The mean is a lower bound in {RowNames()(unknown_share > 0)}: up to "
                f"{np.nanmax(unknown_share):.2g} of the chance lies beyond the longest follow-up. "
                "Give a shorter horizon= for a restricted mean.",
                DataWarning,
            )
        return _reporting_gaps(result, "No fitted lifetime is as long as given=")

    def _lifetimes(
        self, new: Any, linear: Floats, given: Any, strata: Any
    ) -> Iterator[tuple[Indices, Lifetimes]]:
        start = _per_row(given, "given", len(linear), -np.inf)
        codes = self._stratum_codes(new, strata, len(linear))
        for code in np.unique(codes):
            rows = np.flatnonzero(codes == code)
            transform = self._model.study.transform
            yield rows, Lifetimes(self._curves[code], transform, linear[rows], start[rows])

    def _stratum_codes(self, new: Any, strata: Any, n: int) -> Indices:
        labels = self._model.study.strata
        if labels is None:
            if strata is not None:
                raise InputError("This fit has no strata, so strata= does not apply.")
            return np.zeros(n, np.intp)
        if strata is None and self._strata_column is not None:
            strata = self._encoder.column(new, self._strata_column)
        if strata is None:
            column = f"the column {self._strata_column!r} or " if self._strata_column else ""
            raise InputError(f"This fit has strata, so prediction needs {column}strata=.")
        given = as_array(strata, "strata").ravel().tolist()
        known = {label: code for code, label in enumerate(labels.tolist())}
        unseen = list(dict.fromkeys(label for label in given if label not in known))
        if unseen:
            raise InputError(f"Unseen stratum {listed(unseen)}. The fit knows {listed(known, 20)}.")
        if len(given) not in (1, n):
            raise InputError(f"strata has {len(given):,} values for {n:,} rows.")
        return np.broadcast_to(np.array([known[label] for label in given], np.intp), n)

    def _columns(self, level: float) -> dict[str, Floats]:
        columns, transform = super()._columns(level), self._model.study.transform
        for key, source in (("", "coef"), ("_lower", "lower"), ("_upper", "upper")):
            ratio = transform.inverse(columns[source])
            columns["time_ratio" + key] = ratio if transform.log_unit else ratio * np.nan
        return columns

    def _shown_columns(self, level: float) -> dict[str, Floats]:
        shown, transform = super()._shown_columns(level), self._model.study.transform
        if transform.log_unit is None:
            return shown
        limits = {key: transform.inverse(shown.pop(key)) for key in list(shown)[-2:]}
        return shown | {"time ratio": transform.inverse(self.coef)} | limits

    def _shown_facts(self) -> dict[str, str]:
        facts = super()._shown_facts()
        if not self._model.estimator.is_gehan:
            facts["Solver"] += f"; standardised score norm {self.score_norm:.2g}"
        if self._model.estimator.is_buckley_james and self._model.study.strata is None:
            facts["Intercept"] = f"{self.intercept:.4g}"
        return facts


def _per_row(value: Any, name: str, n: int, default: float) -> Floats:
    values = np.array([default]) if value is None else finite_array(value, name)
    if values.shape not in ((1,), (n,)):
        raise InputError(f"{name} must be one time, or one for each of the {n:,} rows.")
    return np.broadcast_to(values, n)


def _reporting_gaps(result: Floats, reason: str) -> Floats:
    gaps = np.asarray(np.isnan(result).any(axis=tuple(range(1, result.ndim))))
    if gaps.any():
        warn(f"{reason} in {RowNames()(gaps)}, so the prediction there is NaN.", DataWarning)
    return result
