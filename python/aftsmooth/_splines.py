"""Natural cubic splines."""

from __future__ import annotations

import numpy as np

from ._types import Floats


def curved_columns(x: Floats, knots: Floats) -> Floats:
    """With x itself, these len(knots) - 2 rows span the splines that are straight at both ends."""
    width = knots[-1] - knots[0]
    cubes = np.maximum((x - knots[:, None]) / width, 0.0) ** 3
    differences = (cubes[:-1] - cubes[-1]) * (width / (knots[-1] - knots[:-1]))[:, None]
    return differences[:-1] - differences[-1]
