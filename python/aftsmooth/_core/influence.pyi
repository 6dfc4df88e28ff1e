from enum import IntEnum

from .types import Floats, Indicators, Indices

class Terms(IntEnum):
    INFLUENCE = 0
    CENTRED = 1
    EXPOSURE = 2

def influence_terms(
    e: Floats,
    x: Floats,
    event: Indicators,
    weight: Floats,
    bounds: Indices,
    weighting: tuple[int, float, float, float],
    psi: Floats | None,
    tolerance: float,
    kind: int,
    n_threads: int,
) -> Floats: ...
