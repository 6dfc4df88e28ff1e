"""What comes through the door, from a matrix or from a formula."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from .._study.study import Columns
from .._study.whitening import Dependence
from .._types import Flags, Floats
from .column import Column
from .rows import Rows

OUTCOME_ROLES = "time", "event", "start", "subject", "cluster", "weights", "counts"
SAS_NOTE = "The value 5.4e-79, which is how pandas reads a SAS file's zeros, is taken as 0."


class Encoded(NamedTuple):
    matrix: Floats  # NaN in a row that is incomplete
    offset: Floats | None = None


class Encoder(Protocol):
    """Turns new data into the columns that a model was fitted on."""

    def encode(self, new: Any) -> Encoded: ...

    def strata(self, new: Any) -> Sequence[Column] | None:
        """The new rows' labels, if the fit took its own from columns that `new` has."""

    def outcomes(self, new: Any, roles: Iterable[str]) -> dict[str, Column]:
        """Those of the roles that the fit took from its table, as `new` has them."""


class Checked(NamedTuple):
    columns: Columns
    rows: Rows
    encoder: Encoder
    has_array_offset: bool  # which new data cannot supply
    # Whether the formula, and not its user, made a column redundant.
    is_structural: Callable[[Dependence], bool] = lambda _: False
    # Raises an error that names a level without events, if there is one.
    explain_no_events: Callable[[Flags], None] = lambda _: None
