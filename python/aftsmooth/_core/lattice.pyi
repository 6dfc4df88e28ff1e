from .types import Floats, Indicators, Indices

class Points:
    def __init__(self, e: Floats, u2: Floats, h2: Floats | None, bounds: Indices) -> None: ...

class Lattice:
    def __init__(
        self, events: Points, step: float, share: float, layers: Floats, n_threads: int
    ) -> None: ...

class PairTable:
    def __init__(
        self, lattice: Lattice, first: int, last: int, n_columns: int, from_events: bool
    ) -> None: ...
    def add(
        self,
        points: Points,
        first: int,
        weight: Floats,
        values: Floats | None = None,
        *,
        rows: Indices | None = None,
        continues: Indicators | None = None,
    ) -> None: ...
    def read(
        self,
        points: Points,
        first: int,
        last: int,
        *,
        density: bool = False,
        factor: float = 1.0,
        continues: Indicators | None = None,
        weight: Floats | None = None,
        values: Floats | None = None,
        rows: Indices | None = None,
        out: Floats | None = None,
    ) -> Floats: ...
