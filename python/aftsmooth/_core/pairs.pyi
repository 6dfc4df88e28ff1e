from collections.abc import Sequence
from enum import IntEnum

from .types import Floats, Indicators, Indices

class Flow(IntEnum):
    ANY = 0
    TO_EVENTS = 1
    FROM_EVENTS = 2
    AMONG_EVENTS = 3

class PairSums:
    n_pairs: int
    def __init__(
        self,
        e: Floats,
        u: Floats,
        h2: Floats,
        event: Indicators,
        weight: Floats,
        bounds: Indices,
        tolerance: float,
        n_threads: int,
    ) -> None: ...
    def gehan(self, x: Floats) -> tuple[Floats, Floats, float, Floats]: ...
    def products(
        self,
        ahead: Sequence[Floats],
        behind: Sequence[Floats],
        near: Sequence[Floats],
        tie: float,
        flow: Flow = ...,
    ) -> tuple[Floats, Floats, Floats]: ...
