from typing import Any

from .types import Floats, Indicators, Indices, Mask

def add_by_cluster(
    terms: Floats | None,
    rows: Indices | None,
    weight: Floats,
    cluster: Indices,
    sums: Floats,
    n_threads: int,
) -> None: ...
def cluster_sums(
    terms: Floats,
    rows: Indices | None,
    weight: Floats,
    cluster: Indices,
    n_clusters: int,
    n_threads: int,
) -> Floats: ...
def unit_covariance(units: Any, terms: Floats, n_threads: int) -> Floats: ...
def keep_repeats(table: Floats, order: Indices | None, is_repeat: Indicators) -> None: ...
def distinct_rows(
    x: Floats, y: Floats, event: Indicators, bounds: Indices, limit: int
) -> tuple[Indices, Indices] | None: ...
def unlike_the_commonest(x: Floats, counts: Floats) -> tuple[Floats, Mask]: ...
