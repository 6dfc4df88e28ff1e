"""What the data's shape means for a fit. Each function returns notes for the summary."""

from __future__ import annotations

from ._errors import DataWarning, warn
from ._input.values import RowNames
from ._study.study import Study

_FEW_CLUSTERS, _VERY_FEW_CLUSTERS = 30, 10


def warned(problem: str | None) -> list[str]:
    if problem is None:
        return []
    warn(problem, DataWarning)
    return [problem]


def about_rounding(study: Study, asked: float | None, *, is_smoothed: bool) -> list[str]:
    if not is_smoothed and (study.has_heavy_ties or study.resolution):
        return warned(
            "Times are rounded or heavily tied, so an unsmoothed estimate sticks to the ties and "
            "its intervals can miss. Use smooth=True, which allows for rounding."
        )
    if study.has_heavy_ties and asked is None and study.resolution is None:
        return warned(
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
    return warned(problem) if n < _VERY_FEW_CLUSTERS else [problem]


def about_leverage(study: Study, names: RowNames) -> list[str]:
    sample = study.sample
    lengths = sample.leverage()
    if lengths.max() < 0.5 * sample.n_obs:
        return []
    rows = names(study.in_user_order(lengths) >= 0.5 * sample.n_obs)
    return [f"Leverage is above 0.5 in {rows}, so standard errors may be far off."]
