"""What every result has: coefficients, their covariance, and inference from the two."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._errors import ConvergenceWarning, InputError, check_choice, check_number, warn
from .._facts import Facts
from .._stored import archive, format_1
from .._stored import results as stored
from .._stored.values import Medium
from .._types import Floats, Rng, public
from .._variance.catalogue import VarianceRequest
from .._variance.interface import Coordinates, Covariance, EstimatingFunction
from .._variance.method import VarianceMethod
from .hypotheses import contrasts_for
from .summary import Summary
from .wald import WaldTest, wald_test

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd


def _frozen(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view


def normal_quantile(level: float) -> float:
    """The multiple of a standard error that spans a two-sided interval."""
    from statistics import NormalDist

    check_number("level", level, below=1)
    return NormalDist().inv_cdf((1 + level) / 2)


def two_sided_p(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


def _pickling_medium() -> Medium:
    """joblib and Dask pickle through cloudpickle, which can keep a lambda."""
    caller = sys._getframe(2).f_globals.get("__name__", "")
    return Medium.CLOUDPICKLE if "cloudpickle" in caller else Medium.PICKLE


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
class Result:
    """An estimate with its covariance. It never changes: `with_variance` makes a new one."""

    _coordinates: Coordinates
    _facts: Facts
    _covariance: Covariance  # in those coordinates
    _equation: EstimatingFunction | None  # None in a result that was saved without its data

    _KIND = "user"  # in stored results

    def _contents(self, *, data: bool) -> dict[str, Any]:
        contents = {field.name[1:]: getattr(self, field.name) for field in fields(self)}
        return contents if data else contents | {"equation": None}

    def _take(self, contents: Mapping[str, Any]) -> Self:
        vars(self).update({f"_{name}": value for name, value in contents.items()})
        return self

    def __getstate__(self) -> dict[str, Any]:
        return stored.state_of(self._KIND, self._contents(data=True), _pickling_medium())

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_first = state.get("format") == 1
        self._take(format_1.contents_of(state) if is_first else stored.contents_of(state)[1])

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: Any) -> Self:
        return replace(self)  # nothing in it can change

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the result to a file that `aftsmooth.load` opens, in this and later releases.

        `data=False` leaves out every row's covariates and labels. Summaries, tests and predictions
        still work; residuals and other variance methods do not. Functions of yours are not saved.
        """
        if not isinstance(data, bool | np.bool_):
            raise InputError(f"data must be True or False, not {type(data).__name__}.")
        archive.write(stored.state_of(self._KIND, self._contents(data=data), Medium.FILE), path)

    def _with_data(self, purpose: str) -> Any:
        if self._equation is None:
            raise InputError(
                f"This result was saved with data=False, and {purpose} needs the data. Fit again, "
                "or save it with its data."
            )
        return self._equation

    @property
    def _theta(self) -> Floats:
        estimate = self._covariance.estimate
        return self._coordinates.theta if estimate is None else estimate

    @property
    def names(self) -> tuple[str, ...]:
        return self._facts.names

    @property
    def coef(self) -> Floats:
        return _frozen(self._coordinates.to_user @ self._theta + self._coordinates.offset)

    @property
    def cov(self) -> Floats:
        """The covariance of `coef`; NaN under `variance=None`."""
        cov = self._coordinates.to_user @ self._covariance.cov @ self._coordinates.to_user.T
        return _frozen((cov + cov.T) / 2)

    @property
    def se(self) -> Floats:
        return _frozen(np.sqrt(np.abs(self.cov.diagonal())))

    @property
    def converged(self) -> bool:
        """False after trouble in the fit or in its variance method; the summary says what."""
        return not (self._facts.trouble or self._covariance.trouble)

    @property
    def n_iter(self) -> int:
        return self._facts.n_iter

    @property
    def n_obs(self) -> int | None:
        """The rows used, counts included. None for `infer`, which does not see the data."""
        return self._facts.n_obs

    @property
    def n_events(self) -> int | None:
        return self._facts.n_events

    @property
    def n_dropped(self) -> int:
        """The rows dropped for missing values."""
        return self._facts.n_dropped

    @property
    def draws(self) -> Floats | None:
        """A random method's (m, p) coefficient vectors: refits, or else perturbed points."""
        draws = self._covariance.draws
        return (
            None
            if draws is None
            else _frozen(draws @ self._coordinates.to_user.T + self._coordinates.offset)
        )

    @property
    def draw_weights(self) -> Floats | None:
        """The importance weights of `draws`, which sum to 1."""
        weights = self._covariance.weights
        return None if weights is None else _frozen(weights)

    @property
    def mc_error(self) -> Floats | None:
        """A random method's own error in each standard error, by a jackknife over its draws."""
        covs, to_user = self._covariance.jackknife, self._coordinates.to_user
        if covs is None:
            return None
        errors = np.sqrt(np.einsum("ij,bjk,ik->bi", to_user, covs, to_user))
        return _frozen(errors.std(axis=0) * math.sqrt(len(covs) - 1))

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
            raise InputError("This result has no covariance. Call with_variance('sandwich') first.")
        return self.cov

    def conf_int(self, level: float = 0.95, kind: str = "wald") -> Floats:
        """(p, 2) limits. `kind="percentile"` takes them from refits or importance draws."""
        check_choice("kind of interval", kind, ("wald", "percentile"))
        self._require_cov()
        reach, draws = normal_quantile(level) * self.se, self.draws
        if kind == "wald":
            return np.column_stack([self.coef - reach, self.coef + reach])
        if draws is None or not self._covariance.is_distribution:
            raise InputError(
                "Percentile intervals need draws from the estimate's law. Use with_variance and "
                "'multiplier', 'bootstrap', 'parzen' or 'importance'."
            )
        tails, weights = [(1 - level) / 2, (1 + level) / 2], self.draw_weights
        if weights is None:
            return np.quantile(draws, tails, axis=0).T
        return np.quantile(draws, tails, axis=0, weights=weights, method="inverted_cdf").T

    def wald_test(self, hypothesis: Any = None, value: Any = 0.0) -> WaldTest:
        """Test that contrasts of the coefficients equal `value`.

        `hypothesis` is a coefficient's name, a term's name (all levels of a factor), an equation
        such as `"2 * a - b = 1"`, a list of those, or a matrix with a contrast in each row. By
        default it is every coefficient but the intercept.
        """
        return wald_test(
            self.coef, self._require_cov(), contrasts_for(hypothesis, self.names), value
        )

    def _columns(self, level: float) -> dict[str, Floats]:
        coef, se = self.coef, self.se
        with np.errstate(all="ignore"):
            z = coef / se
        reach, p = normal_quantile(level) * se, np.array([two_sided_p(value) for value in z])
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
            variance += f" (Monte Carlo error up to {np.max(error / self.se):.1%} of an SE)"
        if covariance.estimate is not None:
            variance += "; the estimate is their weighted mean"
        return {**self._facts.lines, "Variance": variance}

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

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
