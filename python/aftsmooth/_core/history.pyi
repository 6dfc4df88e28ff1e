from .types import Floats, Indicators

def baseline_ages(
    x: Floats, log_rate: Floats, duration: Floats, is_first: Indicators, z: Floats, n_threads: int
) -> Floats: ...
