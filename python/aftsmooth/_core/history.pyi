from .types import Floats, Indicators

def baseline_ages(
    x: Floats,
    log_rate: Floats | None,
    duration: Floats,
    is_first: Indicators,
    z: Floats | None,
    n_threads: int,
    *,
    slopes: Floats | None = None,
    unit: float = 1.0,
    columns: Floats | None = None,
) -> Floats: ...
