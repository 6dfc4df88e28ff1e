from typing import Any, Self

from .types import Floats

class Pairs:
    def __init__(self, is_single: bool, parts_events: bool, n_threads: int) -> None: ...
    def place(
        self, e: Floats, u: Floats, h2: Floats | None, x: Floats, rows: Any, tolerance: float
    ) -> Self: ...
    def sums(
        self, kind: int, sign: float, tie: float, scale: float = 1.0
    ) -> tuple[Floats, Floats]: ...
