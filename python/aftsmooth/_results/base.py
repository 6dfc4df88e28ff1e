"""What every result has: coefficients, their covariance, and inference from the two."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._errors import ConvergenceWarning, InputError, check_choice, check_number, warn
from .._storage import FORMAT, upgraded
from .._types import Floats, Rng
from .._variance.catalogue import VarianceRequest
from .._variance.function import Covariance, EstimatingFunction
from .._variance.method import VarianceMethod
from .summary import Summary
from .wald import WaldTest, contrasts_for, wald_test

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd


@dataclass(frozen=True)
class Facts:
    """What a summary says of the fit, whichever variance method is used."""

    title: str
    names: tuple[str, ...]
    lines: Mapping[str, str]
    n_iter: int = 0
    n_obs: int | None = None
    n_events: int | None = None
    n_dropped: int = 0
    trouble: str | None = None
    notes: tuple[str, ...] = ()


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


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An estimate with its covariance. It never changes: `with_variance` makes a new one."""

    _model: EstimatingFunction
    _facts: Facts
    _covariance: Covariance  # in the model's working coordinates

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"_model": self._model.storable(), "format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(state))

    def _under(self, request: VarianceRequest) -> Self:
        """This result with the requested covariance, after warning of any trouble in it."""
        covariance = request.run(self._model)
        trouble = covariance.trouble
        if request.method is not None and not self._facts.trouble:
            trouble = trouble or self._doubt_about(covariance.cov)
        if trouble:
            warn(f"The standard errors are in doubt: {trouble}.", ConvergenceWarning)
        return replace(self, _covariance=replace(covariance, trouble=trouble))

    def _doubt_about(self, cov: Floats) -> str | None:
        is_usable = np.isfinite(cov).all() and (cov.diagonal() > 0).all()
        return None if is_usable else "the score's slope or covariance is singular"

    @property
    def _theta(self) -> Floats:
        estimate = self._covariance.estimate
        return self._model.theta if estimate is None else estimate

    @property
    def names(self) -> tuple[str, ...]:
        return self._facts.names

    @property
    def coef(self) -> Floats:
        return _frozen(self._model.to_user @ self._theta + self._model.offset)

    @property
    def cov(self) -> Floats:
        """The covariance of `coef`; NaN under `variance=None`."""
        cov = self._model.to_user @ self._covariance.cov @ self._model.to_user.T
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
            None if draws is None else _frozen(draws @ self._model.to_user.T + self._model.offset)
        )

    @property
    def draw_weights(self) -> Floats | None:
        """The importance weights of `draws`, which sum to 1."""
        weights = self._covariance.weights
        return None if weights is None else _frozen(weights)

    @property
    def mc_error(self) -> Floats | None:
        """A random method's own error in each standard error, by a jackknife over its draws."""
        covs, to_user = self._covariance.jackknife, self._model.to_user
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
        return self._under(VarianceRequest.parse(method, rng, executor, progress, **settings))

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

        `hypothesis` is a coefficient's name, a term's name (all levels of a factor), `"a = b"`,
        a list of those, or a matrix with a contrast in each row. By default it is every
        coefficient but the intercept.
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
