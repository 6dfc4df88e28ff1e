from typing import Any

from .types import Floats

CELLS_BETWEEN_KNOTS: int

class SplineHazards:
    def __init__(self, nodes: Floats, basis: Floats, basis_slopes: Floats) -> None: ...
    def at(self, stratum: int, values: Floats, e: Floats) -> Floats: ...
    def sums(
        self,
        values: Floats,
        theta: Floats,
        rows: Any,
        is_prentice: bool,
        n_threads: int,
        terms: Floats | None = None,
    ) -> Floats: ...
