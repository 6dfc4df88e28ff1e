"""The variance methods by name, and the one way that they are run."""

from __future__ import annotations

import dataclasses
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError, unknown
from .._machine import serial_blas
from .._types import Rng
from .covariance import Covariance
from .importance import ImportanceSampling
from .interface import EstimatingFunction
from .method import VarianceMethod
from .refits import Bootstrap, Multiplier, Parzen, check_executor
from .slopes import MonteCarlo, Quadrature, Sandwich
from .workers import Workers
from .zeng_lin import LeastSquaresSlope, SampleVariance

if TYPE_CHECKING:
    from concurrent.futures import Executor

METHODS: dict[str, type[VarianceMethod]] = {
    "sandwich": Sandwich,
    "monte-carlo": MonteCarlo,
    "quadrature": Quadrature,
    "zeng-lin-ls": LeastSquaresSlope,
    "zeng-lin-sv": SampleVariance,
    "multiplier": Multiplier,
    "bootstrap": Bootstrap,
    "parzen": Parzen,
    "importance": ImportanceSampling,
}
_DEFAULT = Sandwich()


@dataclasses.dataclass(frozen=True)
class VarianceRequest:
    """Checked at once, so that a mistake shows before a long fit."""

    method: VarianceMethod | None
    rng: np.random.Generator | None
    executor: Executor | None
    progress: bool | None

    @classmethod
    def parse(
        cls, method: Any, rng: Rng, executor: Executor | None, progress: bool | None,
        **settings: Any,
    ) -> VarianceRequest:  # fmt: skip
        check_executor(executor)
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}.")
        if isinstance(method, str) and method in METHODS:
            method = METHODS[method]
        if isinstance(method, type) and method in METHODS.values():
            method = _DEFAULT if method is Sandwich else method()
        if method is not None and not isinstance(method, VarianceMethod):
            raise unknown("variance method", method, METHODS)
        if settings:
            if method is None:
                raise InputError(f"The setting {next(iter(settings))!r} needs a variance method.")
            valid = [field.name for field in dataclasses.fields(method)]
            for name in settings.keys() - valid:
                raise unknown("setting", name, valid)
            method = dataclasses.replace(method, **settings)
        try:
            generator = None if rng is None else np.random.default_rng(rng)
        except (TypeError, ValueError) as error:
            raise InputError(f"rng must be a seed or a NumPy Generator, not {rng!r}.") from error
        return cls(method, generator, executor, progress)

    def run(self, function: EstimatingFunction) -> Covariance:
        p = len(function.theta)
        if self.method is None:
            return Covariance("none", np.full((p, p), np.nan))
        with nullcontext() if self.method == _DEFAULT else serial_blas():
            found = self.method._run(function, Workers(self.rng, self.executor, self.progress))
        if function.correction is not None:
            found = function.correction.applied_to(found, function.theta)
        return dataclasses.replace(found, undetermined=function.undetermined)
