from .types import Floats, Indices

def weibull_sums(
    x: Floats,
    z: Floats,
    at_exit: Floats,
    at_entry: Floats,
    weight: Floats,
    bounds: Indices,
    level: Floats,
    shape: float,
    unit: float,
    n_threads: int,
) -> tuple[Floats, Floats, Floats]: ...
