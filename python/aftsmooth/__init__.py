"""Fast semiparametric accelerated failure time (AFT) regression, with standard errors."""

from types import ModuleType as _ModuleType

from . import datasets
from ._errors import ConvergenceWarning, DataWarning, InputError
from ._fitting import fit, fit_arrays, fit_quantile
from ._inference import infer, joint
from ._machine import show_config
from ._models.aft import Heller
from ._results.aft import AFTResult
from ._results.base import Result
from ._results.joint import JointResult
from ._results.regression import QuantileResult
from ._scores.estimators import FlemingHarrington
from ._variance.importance import ImportanceSampling
from ._variance.refits import Bootstrap, Multiplier, Parzen
from ._variance.slopes import MonteCarlo, Quadrature, Sandwich
from ._variance.zeng_lin import LeastSquaresSlope, SampleVariance

__all__ = [
    "AFTResult",
    "Bootstrap",
    "ConvergenceWarning",
    "DataWarning",
    "FlemingHarrington",
    "Heller",
    "ImportanceSampling",
    "InputError",
    "JointResult",
    "LeastSquaresSlope",
    "MonteCarlo",
    "Multiplier",
    "Parzen",
    "Quadrature",
    "QuantileResult",
    "Result",
    "SampleVariance",
    "Sandwich",
    "datasets",
    "fit",
    "fit_arrays",
    "fit_quantile",
    "infer",
    "joint",
    "show_config",
]


def __getattr__(name: str) -> _ModuleType | str:
    """Load on first use what would slow the import."""
    import importlib

    if name in ("plots", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    if name == "__version__":
        return str(importlib.import_module("importlib.metadata").version(__name__))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
