from collections.abc import Sequence

from .._types import Flags, Floats, Indices

class Band:
    n_pairs: int
    def __init__(
        self,
        e: Floats,
        u: Floats,
        h2: Floats,
        bounds: Indices,
        tolerance: float,
        n_threads: int,
    ) -> None: ...
    def gehan(
        self, x: Floats, weight: Floats, event: Flags
    ) -> tuple[Floats, Floats, float, Floats]: ...
    def products(
        self, ahead: Sequence[Floats], behind: Sequence[Floats], near: Sequence[Floats], tie: float
    ) -> tuple[Floats, Floats, Floats]: ...
