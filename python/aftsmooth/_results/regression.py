"""Results of models that were fitted to rows of data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._input.arrays import Encoder
from .._models.regression import Regression
from .._types import Floats, Indices
from .base import Result


@dataclass(frozen=True, repr=False, eq=False)
class RegressionResult(Result):
    _model: Regression
    _encoder: Encoder
    _kept: Indices | None  # the positions of the rows used, if some were dropped

    def _doubt_about(self, cov: Floats) -> str | None:
        if self._model.is_implausibly_precise(cov):
            return (
                "one is near zero, as happens with tied residuals, very few clusters or extreme "
                "weights; for rounded survival times give time_resolution= the rounding step"
            )
        return super()._doubt_about(cov)


@dataclass(frozen=True, repr=False, eq=False)
class QuantileResult(RegressionResult):
    """A quantile regression. The first coefficient is the intercept."""

    def predict(self, new: Any) -> Floats:
        """The fitted quantile for each row of `new`."""
        return self.coef[0] + self._encoder.matrix(new) @ self.coef[1:]
