from typing import Any

from .types import Floats, Indices

def step_sums(
    knots: Floats, values: Floats, linear: Floats, weight: Floats, points: Floats, n_threads: int
) -> Floats: ...
def incidences(
    knots: Floats,
    hazards: Floats,
    first: Indices,
    linear: Floats,
    points: Floats,
    tolerance: float,
    n_threads: int,
) -> Floats: ...
def sparse_cross(a: Any, b: Any) -> Floats: ...
