from .types import Floats, Indices

def satterthwaite(
    loadings: Floats,
    vectors: Floats,
    eigenvalues: Floats,
    starts: Indices,
    copies: Floats,
    unlisted: Floats,
    n_threads: int,
) -> Floats: ...
def inflations(vectors: Floats) -> Floats: ...
def inflate(sums: Floats, vectors: Floats, unit: Indices, inflation: Floats) -> None: ...
