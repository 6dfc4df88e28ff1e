from .._types import Flags, Floats, Indices

def cluster_sums(
    terms: Floats,
    rows: Indices | None,
    weight: Floats,
    cluster: Indices,
    n_clusters: int,
    n_threads: int,
) -> Floats: ...
def distinct_rows(
    x: Floats, y: Floats, event: Flags, bounds: Indices, limit: int
) -> tuple[Indices, Indices] | None: ...
