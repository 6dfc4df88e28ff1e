from .types import Floats, Indicators, Indices

def influence_terms(
    e: Floats,
    x: Floats,
    event: Indicators,
    weight: Floats,
    bounds: Indices,
    weighting: tuple[int, float, float, float],
    psi: Floats | None,
    tolerance: float,
    centred: bool,
    n_threads: int,
) -> Floats: ...
