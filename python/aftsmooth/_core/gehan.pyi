from .._types import Flags, Floats, Indices

def gehan_by_strata(
    e: Floats,
    u: Floats,
    h2: Floats,
    x: Floats,
    weight: Floats,
    event: Flags,
    bounds: Indices,
    tolerance: float,
    n_threads: int,
) -> tuple[Floats, Floats, float, Floats]: ...
