"""What every result has: coefficients, their covariance, and inference from the two."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._errors import ConvergenceWarning, InputError, check_choice, listed, warn
from .._facts import Facts
from .._types import Floats, Rng, public
from .._variance.catalogue import VarianceRequest
from .._variance.covariance import Covariance
from .._variance.interface import Coordinates, EstimatingFunction
from .._variance.leverage import Moments
from .._variance.method import VarianceMethod
from . import laws
from .hypotheses import contrasts_for
from .record import Record, frozen, without_data
from .summary import Summary
from .wald import WaldTest, wald_test

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd


_MOST_CONTRASTS = 20  # with exact degrees of freedom, which take this many to the fourth numbers


def covariance_under(
    request: VarianceRequest, equation: EstimatingFunction, facts: Facts
) -> Covariance:
    """The requested covariance, after warning of any trouble in it."""
    covariance = request.run(equation)
    trouble = covariance.trouble
    if request.method is not None and not facts.trouble:
        trouble = trouble or equation.doubt_about(covariance.cov)
    if trouble:
        warn(f"The standard errors are in doubt: {trouble}.", ConvergenceWarning)
    return replace(covariance, trouble=trouble)


@public
@dataclass(frozen=True, repr=False, eq=False)
class Result(Record):
    """An estimate with its covariance. It never changes: `with_variance` makes a new one."""

    _coordinates: Coordinates
    _covariance: Covariance  # in those coordinates
    _equation: EstimatingFunction | None  # None in a result that was saved without its data
    _stored_moments: Moments | None = field(default=None, kw_only=True)  # for its tests

    _KIND = "user"

    def _contents(self, *, data: bool) -> dict[str, Any]:
        contents = super()._contents(data=data)
        if self._equation is None or (data and not self._equation.has_user_weights):
            return contents
        if self._covariance.df is not None and len(self.names) <= _MOST_CONTRASTS:
            contents["stored_moments"] = self._moments(np.eye(len(self.names)))
        return contents if data else contents | {"equation": None}

    def _with_data(self, purpose: str) -> Any:
        if self._equation is None:
            raise without_data(purpose)
        return self._equation

    @property
    def _theta(self) -> Floats:
        estimate = self._covariance.estimate
        return self._coordinates.theta if estimate is None else estimate

    @property
    def coef(self) -> Floats:
        return frozen(self._coordinates.to_user @ self._theta + self._coordinates.offset)

    @property
    def _whole_cov(self) -> Floats:
        cov = self._coordinates.to_user @ self._covariance.cov @ self._coordinates.to_user.T
        return (cov + cov.T) / 2

    def _masked(self, by_coefficient: Floats) -> Floats:
        """NaN for the coefficients that one row or cluster decides."""
        if (directions := self._covariance.undetermined) is None:
            return by_coefficient
        return np.where(directions.any(axis=0), np.nan, by_coefficient)

    @property
    def cov(self) -> Floats:
        """The covariance of `coef`; NaN under `variance=None`, and where one unit decides."""
        return frozen(self._masked(self._masked(self._whole_cov).T))

    @property
    def df(self) -> Floats:
        """Each coefficient's degrees of freedom; infinite where the normal law is used."""
        df = self._covariance.df
        return frozen(self._masked(np.full(len(self.names), np.inf) if df is None else df))

    @property
    def se(self) -> Floats:
        return frozen(np.sqrt(np.abs(self.cov.diagonal())))

    @property
    def converged(self) -> bool:
        """False after trouble in the fit or in its variance method; the summary says what."""
        return not self._trouble

    @property
    def _trouble(self) -> str | None:
        return self._facts.trouble or self._covariance.trouble

    @property
    def draws(self) -> Floats | None:
        """A random method's (m, p) coefficient vectors: refits, or else perturbed points."""
        draws = self._covariance.draws
        return (
            None
            if draws is None
            else frozen(draws @ self._coordinates.to_user.T + self._coordinates.offset)
        )

    @property
    def draw_weights(self) -> Floats | None:
        """The importance weights of `draws`, which sum to 1."""
        weights = self._covariance.weights
        return None if weights is None else frozen(weights)

    @property
    def mc_error(self) -> Floats | None:
        """A random method's own error in each standard error, by a jackknife over its draws."""
        covs, to_user = self._covariance.jackknife, self._coordinates.to_user
        if covs is None:
            return None
        errors = np.sqrt(np.einsum("ij,bjk,ik->bi", to_user, covs, to_user))
        return frozen(errors.std(axis=0) * math.sqrt(len(covs) - 1))

    @property
    def diagnostics(self) -> Mapping[str, Any]:
        """What the variance method reports of itself, such as `n_failed` or `effective_size`."""
        return MappingProxyType({"method": self._covariance.method, **self._covariance.diagnostics})

    def with_variance(
        self, method: str | VarianceMethod | None, *, rng: Rng = None,
        executor: Executor | None = None, progress: bool | None = None, **settings: Any,
    ) -> Self:  # fmt: skip
        """The same fit under another variance method. `settings` go to its settings object."""
        request = VarianceRequest.parse(method, rng, executor, progress, **settings)
        covariance = covariance_under(request, self._with_data("with_variance"), self._facts)
        return replace(self, _covariance=covariance)

    def _require_cov(self) -> Floats:
        if not np.isfinite(self._covariance.cov).all():
            if self._trouble:
                raise InputError(f"This result has no covariance, after trouble: {self._trouble}.")
            raise InputError("This result has no covariance. Call with_variance('sandwich') first.")
        return self._whole_cov

    def _moments(self, of_theta: Floats) -> Moments | None:
        if self._equation is None or self._stored_moments is not None:
            return self._stored_moments and self._stored_moments.of(of_theta)
        correction = self._equation.correction
        return correction and correction.leverages.moments(of_theta)

    def _df_of(self, contrasts: Floats) -> float:
        """Of the contrasts' covariance, as a Wishart matrix."""
        directions, is_involved = self._covariance.undetermined, contrasts.any(axis=0)
        if directions is not None:
            size = np.abs(contrasts) @ np.abs(directions.T)
            if (np.abs(contrasts @ directions.T) > 1e-6 * size).any():
                names = listed(np.array(self.names)[is_involved & directions.any(axis=0)])
                raise InputError(
                    f"One row or cluster decides {names}, so there is no test. Test the others."
                )
        df = np.full(1, np.inf) if self._covariance.df is None else self._covariance.df[is_involved]
        if len(df) == 1 or np.isinf(df).all():
            return float(df[0])
        moments = None
        if len(contrasts) <= _MOST_CONTRASTS:
            moments = self._moments(np.linalg.qr((contrasts @ self._coordinates.to_user).T)[0].T)
        found = float(1 / np.mean(1 / df)) if moments is None else moments.wishart_df()
        return min(found, self._covariance.most_df or math.inf)

    def conf_int(self, level: float = 0.95, kind: str = "wald") -> Floats:
        """(p, 2) limits. `kind="percentile"` takes them from refits or importance draws."""
        check_choice("kind of interval", kind, ("wald", "percentile"))
        self._require_cov()
        reach, draws = laws.reach(level, self.df) * self.se, self.draws
        if kind == "wald":
            return np.column_stack([self.coef - reach, self.coef + reach])
        if draws is None or not self._covariance.is_distribution:
            raise InputError(
                "Percentile intervals need draws from the estimate's law. Use with_variance and "
                "'multiplier', 'bootstrap', 'parzen' or 'importance'."
            )
        # With few degrees of freedom the tails are cut further out, as t's are (Hesterberg 2015).
        df, weights = np.nan_to_num(self.df, nan=np.inf, posinf=np.inf), self.draw_weights
        tails = np.where(np.isinf(df), (1 - level) / 2, laws.normal_tail(laws.reach(level, df)))
        options: Any = {} if weights is None else {"weights": weights, "method": "inverted_cdf"}
        limits = [
            np.quantile(own, [a, 1 - a], **options) for own, a in zip(draws.T, tails, strict=True)
        ]
        return self._masked(np.transpose(limits)).T

    def wald_test(self, hypothesis: Any = None, value: Any = 0.0) -> WaldTest:
        """Test that contrasts of the coefficients equal `value`.

        `hypothesis` is a coefficient's name, a term's name (all levels of a factor), an equation
        such as `"2 * a - b = 1"`, a list of those, or a matrix with a contrast in each row. By
        default it is every coefficient but the intercept.
        """
        hypothesis = contrasts_for(hypothesis, self.names)
        return wald_test(self.coef, self._require_cov(), hypothesis, value, self._df_of)

    def _columns(self, level: float) -> dict[str, Floats]:
        coef, se = self.coef, self.se
        with np.errstate(all="ignore"):
            z = coef / se
        reach, p = laws.reach(level, self.df) * se, laws.two_sided_p(z, self.df)
        return {
            "coef": coef,
            "se": se,
            "z": z,
            "p": p,
            "lower": coef - reach,
            "upper": coef + reach,
        }

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient, with the columns coef, se, z, p, lower and upper."""
        import pandas as pd

        return pd.DataFrame(self._columns(level), index=pd.Index(self.names, name="term"))

    def _shown_columns(self, level: float) -> dict[str, Floats]:
        columns = self._columns(level)
        shown = {key: columns[key] for key in ("coef", "se", "z", "p")}
        return shown | {f"{end} {100 * level:g}%": columns[end] for end in ("lower", "upper")}

    def _shown_facts(self) -> dict[str, str]:
        covariance, error = self._covariance, self.mc_error
        variance = covariance.method
        if covariance.draws is not None:
            variance += f", {len(covariance.draws):,} draws"
        if error is not None:
            variance += (
                f" (Monte Carlo error up to {np.nanmax(error / self.se, initial=0):.1%} of an SE)"
            )
        if covariance.estimate is not None:
            variance += "; the estimate is their weighted mean"
        done = ["smoothing narrowed"] if self._facts.is_narrow else []
        if len(df := self.df[np.isfinite(self.df)]):
            span = " to ".join(
                dict.fromkeys(f"{end:,.{int(end < 10)}f}" for end in (df.min(), df.max()))
            )
            done.append(f"intervals corrected for leverage, t on {span} df")
        corrected = {"Corrected": f"for a small sample: {'; '.join(done)}"} if done else {}
        return {**self._facts.lines, "Variance": variance, **corrected}

    def summary(self, level: float = 0.95) -> Summary:
        """The coefficients and the methods used: text, and a table in a notebook."""
        facts = self._facts
        troubles = [
            f"Warning: {text}." for text in (facts.trouble, self._covariance.trouble) if text
        ]
        notes = [*facts.notes, *troubles]
        return Summary.build(
            facts.title, self._shown_facts(), self.names, self._shown_columns(level), notes
        )
