"""What the data's shape means for a fit. Each function returns notes for the summary."""

from __future__ import annotations

import math

from ._data.study import Study
from ._errors import DataWarning, warn
from ._input.values import RowNames

_FEW_CLUSTERS, _VERY_FEW_CLUSTERS = 30, 10


def _warned(problem: str) -> list[str]:
    warn(problem, DataWarning)
    return [problem]


def about_rounding(study: Study, asked: float | None, *, is_smoothed: bool) -> list[str]:
    if not is_smoothed and (study.has_heavy_ties or study.resolution):
        return _warned(
            "Times are rounded or heavily tied, so an unsmoothed estimate sticks to the ties and "
            "its intervals can miss. Use smooth=True, which allows for rounding."
        )
    if study.has_heavy_ties and asked is None and study.resolution is None:
        return _warned(
            "Event times are heavily tied but lie on no regular grid, so standard errors can be "
            "too small. Give time_resolution= the typical gap between recorded times."
        )
    if study.resolution is None:
        return []
    source = "found in the data" if asked is None else "as given"
    return [f"Times are treated as rounded: time_resolution={study.resolution:.4g}, {source}."]


def about_clusters(study: Study) -> list[str]:
    n = study.units.n_units
    if study.units.cluster is None or n >= _FEW_CLUSTERS:
        return []
    problem = f"With only {n} clusters, standard errors tend to be too small."
    return _warned(problem) if n < _VERY_FEW_CLUSTERS else [problem]


def about_leverage(study: Study, names: RowNames) -> list[str]:
    sample = study.sample
    lengths = sample.leverage()
    if lengths.max() < 0.5 * sample.n_obs:
        return []
    rows = names(study.in_user_order(lengths) >= 0.5 * sample.n_obs)
    return [f"Leverage is above 0.5 in {rows}, so standard errors may be far off."]


def about_imputation(study: Study) -> list[str]:
    """Each stratum's largest residual counts as an event, and these small biases add up."""
    sample = study.sample
    n_strata = len(sample.bounds) - 1
    if sample.n_events == sample.n_obs or n_strata <= math.sqrt(sample.n_events):
        return []
    return _warned(
        f"Buckley-James is biased towards zero with {n_strata:,} small strata, as it imputes "
        "within each. Use a rank estimator."
    )
