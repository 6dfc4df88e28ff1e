from .types import Floats, Indices

def overlaps(
    e: Floats, radius: Floats, bounds: Indices, n_threads: int
) -> tuple[Indices, Indices]: ...
