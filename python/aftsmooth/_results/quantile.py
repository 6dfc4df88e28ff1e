"""The result of a quantile regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._input.new_rows import Reader, warn_if_far_outside, warn_of_gaps
from .._types import Floats, public
from .result import Result


@public
@dataclass(frozen=True, repr=False, eq=False)
class QuantileResult(Result):
    """A quantile regression. The first coefficient is the intercept."""

    _reader: Reader
    _limits: Floats  # (2, p): each column's least and greatest value

    _KIND = "quantile"
    _transform_name = "identity"

    def predict(self, new: Any) -> Floats:
        """The fitted quantile for each row of `new`."""
        rows = self._reader.rows(new)
        warn_if_far_outside(rows.matrix, self._limits, self.names[1:])
        linear = rows.linear(self.coef[1:])
        warn_of_gaps(linear)
        return self.coef[0] + linear
