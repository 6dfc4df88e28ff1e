from .types import Floats, Indicators, Indices

def event_moments(
    x: Floats, event: Indicators, weight: Floats, bounds: Indices, n_threads: int
) -> tuple[Floats, Floats, float]: ...
