from typing import Any

from .pairs import PairSums
from .score import Score
from .types import Floats, Indicators, Indices

class SmoothedScore(Score):
    has_cells: bool
    pairs: PairSums
    def __init__(
        self,
        sample: Any,
        h2: Floats | None,
        units: Any,
        scheme: Any,
        route: Any,
        layout: Any,
        share: float,
        wider: SmoothedScore | None,
    ) -> None: ...
    def sums(self, theta: Floats, smoothing: Floats | None) -> tuple[Floats, Floats, float]: ...
    def sandwich_slope(self) -> Floats: ...
    def influence(self) -> Floats: ...
    def arrays(self) -> tuple[Floats, tuple[Floats, Indicators, Floats, Indices] | None]: ...
    def to_rows(self, values: Floats) -> Floats: ...
    def layout_fields(self) -> tuple[Floats, float, float, float, float, Floats, float] | None: ...
