from .huberized import HuberizedLoss
from .types import Floats, Indices

class Lasso:
    n_evaluations: int
    objective: float
    gap: float
    residuals: Floats
    def __init__(self, x: Floats, y: Floats, loss: HuberizedLoss, n_threads: int) -> None: ...
    def solve(
        self,
        coef: Floats,
        columns: Indices,
        l1: Floats,
        l2: Floats,
        h: float,
        tolerance: float,
        max_steps: int,
    ) -> bool: ...
    def pull(self, columns: Indices) -> Floats: ...
