from .types import Floats, Indicators, Indices

def concordant_pairs(
    time: Floats, event: Indicators, rank: Indices, weight: Floats, bounds: Indices
) -> Floats: ...
