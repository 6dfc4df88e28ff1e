"""Harrell's concordance."""

from __future__ import annotations

import numpy as np

from .. import _core
from .._errors import InputError
from .._types import Flags, Floats


def concordance(time: Floats, event: Flags, predicted: Floats, weight: Floats) -> float:
    order = np.lexsort((event, -time))
    rank = np.unique(predicted, return_inverse=True)[1]
    concordant, comparable = _core.concordant_pairs(
        time[order], event[order], rank[order], weight[order]
    )
    if comparable == 0:
        raise InputError("No event precedes another row's time, so there is no concordance.")
    return concordant / comparable
