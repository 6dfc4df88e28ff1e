"""Fast semiparametric accelerated failure time (AFT) regression, with standard errors."""

import importlib as _importlib
import typing as _typing

from ._errors import ConvergenceWarning, DataWarning, InputError
from ._machine import show_config
from ._stored import old_paths as _old_paths

if _typing.TYPE_CHECKING:
    from . import datasets
    from ._estimators.logrank import FlemingHarrington
    from ._fits.settings import Heller
    from ._fitting import fit, fit_arrays, fit_quantile
    from ._inference import infer, joint
    from ._loading import load
    from ._path_fitting import fit_path, fit_path_arrays
    from ._prediction.concordance import Concordance
    from ._results.aft import AFTResult
    from ._results.check import CheckResult
    from ._results.joint import JointResult
    from ._results.path import PathResult
    from ._results.quantile import QuantileResult
    from ._results.result import Result
    from ._variance.importance import ImportanceSampling
    from ._variance.refits import Bootstrap, Multiplier, Parzen
    from ._variance.slopes import MonteCarlo, Quadrature, Sandwich
    from ._variance.zeng_lin import LeastSquaresSlope, SampleVariance

__all__ = [
    "AFTResult", "Bootstrap", "CheckResult", "Concordance", "ConvergenceWarning", "DataWarning",
    "FlemingHarrington", "Heller", "ImportanceSampling", "InputError", "JointResult",
    "LeastSquaresSlope", "MonteCarlo", "Multiplier", "Parzen", "PathResult", "Quadrature",
    "QuantileResult", "Result", "SampleVariance", "Sandwich", "datasets", "fit", "fit_arrays",
    "fit_path", "fit_path_arrays", "fit_quantile", "infer", "joint", "load", "show_config",
]  # fmt: skip

# These load on first use, so that the import costs little more than NumPy's.
_SUBMODULES = ("datasets", "plots", "sklearn")
_HOMES = {
    "_fitting": ("fit", "fit_arrays", "fit_quantile"),
    "_inference": ("infer", "joint"),
    "_fits.settings": ("Heller",),
    "_loading": ("load",),
    "_path_fitting": ("fit_path", "fit_path_arrays"),
    "_prediction.concordance": ("Concordance",),
    "_results.check": ("CheckResult",),
    "_results.path": ("PathResult",),
    "_results.aft": ("AFTResult",),
    "_results.result": ("Result",),
    "_results.joint": ("JointResult",),
    "_results.quantile": ("QuantileResult",),
    "_estimators.logrank": ("FlemingHarrington",),
    "_variance.importance": ("ImportanceSampling",),
    "_variance.refits": ("Bootstrap", "Multiplier", "Parzen"),
    "_variance.slopes": ("MonteCarlo", "Quadrature", "Sandwich"),
    "_variance.zeng_lin": ("LeastSquaresSlope", "SampleVariance"),
}

_old_paths.serve()


def __getattr__(name: str) -> _typing.Any:
    if name in _SUBMODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
