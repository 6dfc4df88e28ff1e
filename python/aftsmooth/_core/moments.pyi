from .._types import Flags, Floats, Indices

def event_moments(
    x: Floats, event: Flags, weight: Floats, bounds: Indices, n_threads: int
) -> tuple[Floats, Floats, float]: ...
