from .._types import Flags, Floats, Indices, Mask

class Grid:
    def __init__(
        self,
        e: Floats,
        variance: Floats,
        event: Flags,
        bounds: Indices,
        windows: Floats,
        levels: Floats,
        floor: float,
        shift: int,
        offset: Indices,
        n_bins: Indices,
        n_threads: int,
    ) -> None: ...
    def deposit(self, x: Floats, weight: Floats) -> tuple[Floats, Mask]: ...
    def collect(self, cells: Indices, values: Floats, x: Floats | None = None) -> Floats: ...
