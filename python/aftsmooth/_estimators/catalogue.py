"""The estimators by name."""

from __future__ import annotations

from typing import Any

from .._errors import unknown
from .base import Estimator
from .buckley_james import BuckleyJames
from .gehan import GEHAN
from .logrank import LOGRANK, FlemingHarrington, WeightedLogRank

BY_NAME: dict[str, Estimator] = {
    "gehan": GEHAN,
    "logrank": LOGRANK,
    "prentice": WeightedLogRank("Prentice-Wilcoxon", rho=1.0),
    "buckley-james": BuckleyJames(),
}


def estimator_from(option: Any) -> Estimator:
    if isinstance(option, FlemingHarrington):
        name = f"Fleming-Harrington({option.rho:g}, {option.gamma:g})"
        return WeightedLogRank(name, float(option.rho), float(option.gamma))
    if callable(option) and not isinstance(option, type):
        return WeightedLogRank("weighted log-rank", function=option)
    if isinstance(option, str) and option in BY_NAME:
        return BY_NAME[option]
    raise unknown("estimator", option, BY_NAME)


def option_for(estimator: Estimator) -> Any:
    """The inverse of `estimator_from`."""
    for name, known in BY_NAME.items():
        if known == estimator:
            return name
    assert isinstance(estimator, WeightedLogRank)
    return estimator.function or FlemingHarrington(estimator.rho, estimator.gamma)
