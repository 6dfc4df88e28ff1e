"""The result of a quantile regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._input.new_rows import Reader, warn_of_gaps
from .._types import Floats, public
from .result import Result


@public
@dataclass(frozen=True, repr=False, eq=False)
class QuantileResult(Result):
    """A quantile regression. The first coefficient is the intercept."""

    _reader: Reader

    _KIND = "quantile"
    _transform_name = "identity"

    def predict(self, new: Any) -> Floats:
        """The fitted quantile for each row of `new`."""
        linear = self._reader.rows(new).linear(self.coef[1:])
        warn_of_gaps(linear)
        return self.coef[0] + linear
