from typing import Any

from .._types import Flags, Floats, Indices
from .pairs import PairSums
from .score import Score

class Walk(Score):
    has_cells: bool
    pairs: PairSums
    def __init__(
        self,
        sample: Any,
        h2: Floats | None,
        units: Any,
        scheme: Any,
        route: Any,
        plan: Any,
        share: float,
        wider: Walk | None,
    ) -> None: ...
    def sums(self, theta: Floats, smoothing: Floats | None) -> tuple[Floats, Floats, float]: ...
    def sandwich_slope(self) -> Floats: ...
    def influence(self) -> Floats: ...
    def arrays(self) -> tuple[Floats, tuple[Floats, Flags, Floats, Indices] | None]: ...
    def to_rows(self, values: Floats) -> Floats: ...
    def plan_fields(self) -> tuple[Floats, float, float, float, float, Floats, float] | None: ...
