from .types import Floats

class CovarianceTracker:
    cov: Floats
    change: float
    damping: float
    has_collapsed: bool
    has_run_away: bool
    def __init__(self, cov: Floats) -> None: ...
    def propose(self, cov: Floats) -> None: ...
