from .._types import Flags, Floats

def baseline_ages(
    x: Floats, log_rate: Floats, duration: Floats, is_first: Flags, z: Floats, n_threads: int
) -> Floats: ...
