from collections.abc import Sequence
from enum import IntEnum
from typing import TypeAlias

from ._types import Flags, Floats, Indices, Mask

HAS_OPENMP: bool
CUT: float

class Weighting(IntEnum):
    GEHAN = 0
    SURVIVAL_POWERS = 1
    MEAN_LIFE = 2
    GIVEN = 3

_Scheme: TypeAlias = tuple[int, float, float]

def builds() -> list[str]: ...
def current_build() -> str: ...
def use_build(name: str) -> None: ...
def openmp_threads() -> int: ...
def normal(z: Floats) -> tuple[Floats, Floats]: ...
def transposed(table: Floats, rows: Indices | None, n_threads: int) -> tuple[Floats, Floats]: ...
def stratum_sums(x: Floats, weight: Floats, bounds: Indices, n_threads: int) -> Floats: ...
def subtract_by_stratum(x: Floats, centres: Floats, bounds: Indices, n_threads: int) -> None: ...
def residuals(y: Floats, x: Floats, coef: Floats, n_threads: int) -> Floats: ...
def lower_product(lower: Floats, x: Floats, out: Floats, n_threads: int) -> None: ...
def square_lengths(lower: Floats, x: Floats, n_threads: int) -> Floats: ...
def cross(a: Floats, b: Floats, weight: Floats | None, n_threads: int) -> Floats: ...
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
def sweep_scores(
    points: Floats,
    x: Floats,
    y: Floats,
    event: Flags,
    weight: Floats,
    bounds: Indices,
    weighting: _Scheme,
    psi: Floats | None,
    tolerance: float,
    n_threads: int,
) -> Floats: ...
def reweighted_terms(
    e: Floats,
    event: Flags,
    weights: Floats,
    bounds: Indices,
    weighting: _Scheme,
    tolerance: float,
    n_threads: int,
) -> Floats: ...
def sweep_rows(
    e: Floats,
    event: Flags,
    weight: Floats,
    bounds: Indices,
    weighting: _Scheme,
    psi: Floats | None,
    tolerance: float,
) -> Floats: ...
def influence(
    e: Floats,
    x: Floats,
    event: Flags,
    weight: Floats,
    bounds: Indices,
    weighting: _Scheme,
    psi: Floats | None,
    tolerance: float,
    centred: bool,
    n_threads: int,
) -> Floats: ...
def overlaps(
    e: Floats, radius: Floats, bounds: Indices, n_threads: int
) -> tuple[Indices, Indices]: ...
def gehan_by_strata(
    e: Floats,
    u: Floats,
    h2: Floats,
    x: Floats,
    weight: Floats,
    event: Flags,
    bounds: Indices,
    tolerance: float,
    n_threads: int,
) -> tuple[Floats, Floats, float, Floats]: ...
def concordant_pairs(
    time: Floats, event: Flags, rank: Indices, weight: Floats
) -> tuple[float, float]: ...

class Band:
    n_pairs: int
    def __init__(
        self,
        e: Floats,
        u: Floats,
        h2: Floats,
        bounds: Indices,
        tolerance: float,
        n_threads: int,
    ) -> None: ...
    def gehan(
        self, x: Floats, weight: Floats, event: Flags
    ) -> tuple[Floats, Floats, float, Floats]: ...
    def products(
        self, ahead: Sequence[Floats], behind: Sequence[Floats], near: Sequence[Floats], tie: float
    ) -> tuple[Floats, Floats, Floats]: ...

class Grid:
    def __init__(
        self,
        e: Floats,
        variance: Floats,
        event: Flags,
        bounds: Indices,
        windows: Floats,
        levels: Floats,
        floor: float,
        shift: int,
        offset: Indices,
        n_bins: Indices,
        n_threads: int,
    ) -> None: ...
    def deposit(self, x: Floats, weight: Floats) -> tuple[Floats, Mask]: ...
    def collect(self, cells: Indices, values: Floats, x: Floats | None = None) -> Floats: ...
