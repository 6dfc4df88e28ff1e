"""The modules that format 1's pickles name. They are gone, and are made up when one is opened."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# No module of the package may take one of these paths again.
RETIRED = {
    "_data": "",
    "_data.sample": "Sample",
    "_data.study": "Study",
    "_data.transforms": "Transform",
    "_data.units": "Units",
    "_input.arrays": "MatrixEncoder",
    "_input.encoding": "FormulaEncoder",
    "_models": "",
    "_models.aft": "AFTModel Heller",
    "_models.joint": "JointModel",
    "_models.quantile": "QuantileModel",
    "_models.regression": "Outcome",
    "_models.user": "UserModel",
    "_results.base": "Facts Result",
    "_results.regression": "QuantileResult",
    "_scores.estimators": "Estimator FlemingHarrington",
    "_scores.plan": "Plan",
    "_solvers.covariance": "Linearisation",
    "_solvers.newton": "Root",
    "_storage": "_lost_function",
    "_variance.function": "Covariance",
}


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package != "aftsmooth" or path not in RETIRED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        stand_in = importlib.import_module("aftsmooth._stored.format_1").stand_in
        for name in RETIRED[module.__name__.partition(".")[2]].split():
            setattr(module, name, stand_in(name))


def serve() -> None:
    sys.meta_path.append(_Finder())
