"""Three classic data sets, as they appear in R's survival package. See CREDITS.md beside them."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load_diabetic", "load_pbc", "load_stanford2"]


def _load(name: str) -> pd.DataFrame:
    from importlib.resources import files

    import pandas as pd

    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def load_diabetic() -> pd.DataFrame:
    """The Diabetic Retinopathy Study (Huster, Brookmeyer and Self 1989): 394 eyes, 197 patients.

    One eye of each patient (`id`) had laser treatment (`trt`). `time` is months to loss of
    vision (`status` 1) or censoring; `risk` is the eye's risk score, `age` the age at diagnosis.
    """
    return _load("diabetic")


def load_pbc() -> pd.DataFrame:
    """The Mayo primary biliary cirrhosis data (Fleming and Harrington 1991): 418 patients.

    `time` is days to death (`status` 2), transplant (1) or censoring (0). Some values are missing.
    """
    return _load("pbc")


def load_stanford2() -> pd.DataFrame:
    """The Stanford heart transplants (Miller and Halpern 1982): 184 patients.

    `time` is days to death (`status` 1) or censoring. `t5`, a mismatch score, is missing for 27.
    """
    return _load("stanford2")
