"""The weight functions psi that tell the AFT estimators apart."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import Weighting
from .._errors import InputError, check_number, unknown
from .._types import Floats


@dataclass(frozen=True)
class FlemingHarrington:
    """Log-rank weights `S**rho * (1 - S)**gamma`, with S the Kaplan-Meier of the residuals."""

    rho: float
    gamma: float = 0.0

    def __post_init__(self) -> None:
        check_number("rho", self.rho, zero=True)
        check_number("gamma", self.gamma, zero=True)


@dataclass(frozen=True)
class Estimator:
    name: str
    kind: int  # a Weighting
    rho: float = 0.0
    gamma: float = 0.0
    function: Callable[[Floats], Any] | None = None

    @property
    def scheme(self) -> tuple[int, float, float]:
        return self.kind, self.rho, self.gamma

    @property
    def is_gehan(self) -> bool:
        return self.kind == Weighting.GEHAN

    @property
    def is_buckley_james(self) -> bool:
        return self.kind == Weighting.MEAN_LIFE

    @property
    def is_logrank(self) -> bool:
        return self.scheme == LOGRANK.scheme

    def psi(self, survival: Floats) -> Floats:
        """The weights at the given Kaplan-Meier values."""
        if self.function is None:
            return survival**self.rho * (1 - survival) ** self.gamma
        result = self.function(survival.copy())
        try:
            values = np.broadcast_to(np.asarray(result, float), survival.shape).copy()
        except (TypeError, ValueError) as error:
            raise InputError(
                "The estimator's weight function must take an array of Kaplan-Meier values and "
                "return one number for each."
            ) from error
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise InputError(
                f"The estimator's weight function gave {values[bad][0]} at S = "
                f"{survival[bad][0]:.6g}. Weights must be finite and not negative on [0, 1]."
            )
        if not values.any():
            raise InputError("The estimator's weight function is zero everywhere.")
        return values


GEHAN = Estimator("Gehan", int(Weighting.GEHAN))
LOGRANK = Estimator("log-rank", int(Weighting.SURVIVAL_POWERS))
PRENTICE = Estimator("Prentice-Wilcoxon", int(Weighting.SURVIVAL_POWERS), rho=1.0)
BUCKLEY_JAMES = Estimator("Buckley-James", int(Weighting.MEAN_LIFE))

_BY_NAME = {
    "gehan": GEHAN,
    "logrank": LOGRANK,
    "prentice": PRENTICE,
    "buckley-james": BUCKLEY_JAMES,
}


def estimator_from(option: Any) -> Estimator:
    if isinstance(option, FlemingHarrington):
        name = f"Fleming-Harrington({option.rho:g}, {option.gamma:g})"
        return Estimator(name, LOGRANK.kind, float(option.rho), float(option.gamma))
    if callable(option) and not isinstance(option, type):
        return Estimator("weighted log-rank", int(Weighting.GIVEN), function=option)
    if isinstance(option, str) and option in _BY_NAME:
        return _BY_NAME[option]
    raise unknown("estimator", option, _BY_NAME)
