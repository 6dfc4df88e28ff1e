from .._types import Flags, Floats, Indices

def concordant_pairs(
    time: Floats, event: Flags, rank: Indices, weight: Floats, bounds: Indices
) -> Floats: ...
