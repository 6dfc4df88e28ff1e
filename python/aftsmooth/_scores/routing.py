"""The choice between pairs of rows and pairs of cells."""

from __future__ import annotations

from .._study.sample import Sample
from .._study.study import Study
from .._types import Floats
from .cell_plan import SMALLEST_STRATUM, Plan
from .rank_score import RankScore

# Cells are wrong by about c / sqrt(events) standard errors; docs/methods.md has the values of c.
# With fewer events than the first of these, "auto" uses no cells. With fewer than the others, it
# ends with pairwise steps. Weights that rise with time rest on few rows, so they need the most.
_EVENTS_FOR_CELLS, _EVENTS_TO_TRUST, _EVENTS_TO_TRUST_LATE_WEIGHTS = 300, 1250, 20_000
_AFFORDABLE_PAIRS = 2e9  # a few seconds
_ROWS_FOR_CELLS = 700  # below it, pairs are the quicker
_TOO_MANY_FOR_PAIRS = 20_000  # rows of a stratum, however few its events
_LARGEST_LATTICE = 50_000  # rows, for which tied times on no grid are worth exact pairs
_ONE_THREAD_ROWS = 2000  # a larger stratum is worth sharing among threads
_STRATA_TO_SHARE = 8


def _largest_stratum(sample: Sample) -> int:
    return int((sample.bounds[1:] - sample.bounds[:-1]).max())


def evaluation_for(study: Study, asked: str) -> str:
    """Cells would smooth ties that are to stay."""
    is_lattice = study.has_heavy_ties and study.resolution is None
    is_affordable = len(study.sample.y) <= _LARGEST_LATTICE
    return "pairs" if asked == "auto" and is_lattice and is_affordable else asked


def has_small_strata(sample: Sample) -> bool:
    """Either one thread is enough, or there are strata enough to share out."""
    limit = max(SMALLEST_STRATUM, len(sample.y) // _STRATA_TO_SHARE)
    return _largest_stratum(sample) <= min(limit, _ONE_THREAD_ROWS)


def may_bin(sample: Sample, evaluation: str) -> bool:
    largest = _largest_stratum(sample)
    if evaluation == "pairs" or largest < SMALLEST_STRATUM:
        return False
    is_safe = sample.n_events >= _EVENTS_FOR_CELLS or largest > _TOO_MANY_FOR_PAIRS
    return evaluation == "sweeps" or (is_safe and len(sample.y) > _ROWS_FOR_CELLS)


def are_cells_too_rough(
    sample: Sample, estimator: RankScore, plan: Plan | None, cov: Floats
) -> bool:
    """Whether "auto" must end with pairwise steps, given the estimate's covariance."""
    if plan is None or not plan.has_cells or plan.n_pairs > _AFFORDABLE_PAIRS:
        return False
    needed = _EVENTS_TO_TRUST_LATE_WEIGHTS if estimator.has_late_weights else _EVENTS_TO_TRUST
    # Clusters and weights can make the events worth less than their number.
    return bool(min(sample.n_events, 2 * plan.spread**2 * len(cov) / cov.trace()) < needed)
