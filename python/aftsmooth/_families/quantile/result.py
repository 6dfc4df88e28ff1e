"""The result of a quantile regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._core.compatibility import public
from ..._core.state import Fields, Medium
from ..._core.types import Floats
from ..._design.input.new_rows import warn_if_far_outside, warn_of_missing
from ..._design.state import reader_from
from ..._results.regressions import RegressionResult
from .equation import QuantileEquation


@public
@dataclass(frozen=True, repr=False, eq=False)
class QuantileResult(RegressionResult):
    """A quantile regression. The first coefficient is the intercept."""

    _limits: Floats  # (2, p): each column's least and greatest value

    _KIND = "quantile"

    def _state(self, medium: Medium, *, data: bool) -> dict[str, Any]:
        return super()._state(medium, data=data) | {"column_limits": self._limits}

    @classmethod
    def _equation_from(cls, fields: Fields) -> QuantileEquation:
        return QuantileEquation.read(fields)

    @classmethod
    def _fields_from(cls, fields: Fields) -> dict[str, Any]:
        found = super()._fields_from(fields)
        slopes = found["_facts"].names[1:]
        return found | {
            "_reader": reader_from(fields.part("predictors"), slopes),
            "_limits": fields.floats("column_limits", 2, len(slopes)),
        }

    @property
    def _transform_name(self) -> str:
        return "identity"

    def predict(self, new: Any) -> Floats:
        """The fitted quantile for each row of `new`.

        Parameters
        ----------
        new : table or array
            The covariates to predict for, in the form of the fitted data. A row with a missing
            value gets NaN, with a warning.

        Returns
        -------
        ndarray of shape (rows,)
        """
        rows = self._reader.rows(new)
        warn_if_far_outside(rows.matrix, self._limits, self.names[1:])
        linear = rows.linear(self.coef[1:])
        warn_of_missing(linear)
        return self.coef[0] + linear
