"""The scales on which covariates act."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._types import Floats


@dataclass(frozen=True)
class Transform:
    name: str
    log_unit: float | None  # natural logs in one unit of g; None for the identity

    @property
    def response(self) -> str:
        return "time" if self.log_unit is None else f"{self.name}(time)"

    def __call__(self, time: Floats) -> Floats:
        if self.log_unit is None:
            return time
        with np.errstate(divide="ignore"):
            logs = np.log(time)
        return logs if self.log_unit == 1 else logs / self.log_unit

    def inverse(self, value: Floats) -> Floats:
        if self.log_unit is None:
            return value
        with np.errstate(over="ignore"):
            return np.exp(value * self.log_unit)


TRANSFORMS = {
    "log": Transform("log", 1.0),
    "log10": Transform("log10", math.log(10)),
    "identity": Transform("identity", None),
}
