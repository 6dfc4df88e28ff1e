"""What the data's shape means for a fit. Each function returns notes for the summary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ._equations.aft import AFTEquation
from ._equations.regression import Regression
from ._errors import DataWarning, listed, warn
from ._input.checked import Checked
from ._input.labels import label_list
from ._input.spells import look_like_episodes
from ._input.values import RowNames
from ._study import strata
from ._study.rounding import Rounding, unrounded
from ._study.study import Columns, Study
from ._study.support import few_events, in_coefficients

_FEW_CLUSTERS, _VERY_FEW_CLUSTERS = 30, 10
_HIGH_LEVERAGE = 0.5
STRATA_AS_CLUSTERS = "The strata are small, so each is one cluster in the standard errors."


def warned(problem: str | None) -> list[str]:
    if problem is None:
        return []
    warn(problem, DataWarning)
    return [problem]


def about_rounding(study: Study, asked: Rounding, *, is_smoothed: bool) -> list[str]:
    if not is_smoothed and (study.has_heavy_ties or asked.step):
        return warned(
            "Times are rounded or heavily tied, so an unsmoothed estimate sticks to the ties and "
            "its intervals can miss. Use smooth=True, which allows for rounding."
        )
    if study.has_heavy_ties and study.may_be_rounded:
        return warned(
            "Event times are heavily tied but lie on no regular grid, so standard errors can be "
            "too small. Give time_resolution= the typical gap between recorded times."
        )
    if study.resolution is None:
        return []
    source = "found in the data" if asked.step is None else "as given"
    how = "" if asked.direction == "nearest" else f" {asked.direction}, and moved half a step back"
    return [f"Times are treated as rounded{how}: time_resolution={study.resolution:.4g}, {source}."]


def about_zeros(study: Study, checked: Checked) -> list[str]:
    time = checked.columns.time
    if study.transform.log_unit is None or time.min() > 0:
        return []
    return warned(
        f"The events at time zero, in {checked.rows.names(time == 0)}, are placed within the first "
        f"interval of the grid, whose step is {study.resolution:.4g}."
    )


def about_direction(equation: AFTEquation) -> list[str]:
    """For rounded times whose direction was not given. One Newton step says how much it matters."""
    study, linear = equation.study, equation.solution.sandwich
    if study.resolution is None or study.transform.log_unit is None or linear is None:
        return []
    if not np.isfinite(linear.cov).all():
        return []
    sample, times, moves = study.sample, study.times, []
    for direction in ("up", "down"):
        moved = unrounded(
            times,
            sample.event,
            sample.weight,
            Rounding(study.resolution, direction),
            study.transform,
        )
        y = sample.y + (study.transform(moved) - study.transform(times)) / study.y_spread
        paths = sample.paths
        if paths is not None:
            paths = paths._replace(duration=np.where(paths.is_first, moved, paths.duration))
        walk = equation.smoothed_score(replace(sample, y=y, paths=paths))
        score = walk.sums(equation.theta, equation.solution.smoothing.matrix)[0]
        moves.append(np.abs(study.to_user @ np.linalg.solve(linear.slope, score)))
    in_ses = np.max(moves, axis=0) / np.sqrt(np.diag(study.to_user @ linear.cov @ study.to_user.T))
    if not in_ses.max() > 1:
        return []
    return warned(
        f"Times are taken as rounded to the nearest step. If they were rounded up or down, "
        f"{study.names[int(in_ses.argmax())]!r} would move by about {in_ses.max():.1f} standard "
        "errors. Say which with rounding='up', 'down' or 'nearest'."
    )


def about_spells(study: Study, columns: Columns) -> list[str]:
    if columns.start is None:
        return []
    if columns.subject is None:
        notes = ["With no subject=, each row is one subject with delayed entry."]
        if not look_like_episodes(columns.start, columns.time):
            return notes
        return notes + warned(
            "Many rows start where another stops, as a subject's episodes do. Unlike Cox's model, "
            "this one needs each subject's history: pass subject=, or the estimate is wrong."
        )
    paths, points = study.sample.paths, study.sample
    if paths is None or not (paths.duration[points.weight < 0] > 0).any():
        return []
    return warned(
        "Covariates change in time, and some subjects enter late or have gaps. Before an entry, "
        "and in a gap, they are taken to have had the covariates of their next row."
    )


def about_strata(study: Study, columns: Columns, small_sample: bool | str) -> list[str]:
    if study.has_strata_as_units:
        return [STRATA_AS_CLUSTERS] if columns.cluster is None else []
    if not strata.shorten_errors(columns):
        return []
    problem = (
        "Many strata are small, which makes standard errors too small. Merge them, or make each "
        "lie within one cluster."
    )
    return [problem] if small_sample is False else warned(problem)


def about_clusters(equation: Regression) -> list[str]:
    units = equation.study.design.units
    if units.cluster is None or units.n_units >= _FEW_CLUSTERS:
        return []
    effect = "standard errors tend to be too small"
    if equation.solution.small_sample is not False:
        effect = "standard errors are rough, and intervals can be a little short"
    problem = f"With only {units.n_units} clusters, {effect}."
    return warned(problem) if units.n_units < _VERY_FEW_CLUSTERS else [problem]


def about_leverage(equation: Regression, names: tuple[str, ...], rows: RowNames) -> list[str]:
    study, lone = equation.study.design, equation.lone_units
    if lone is None:
        if study.sample.largest_leverage < _HIGH_LEVERAGE * study.sample.n_obs:
            return []
        is_high = study.sample.leverage >= _HIGH_LEVERAGE * study.sample.n_obs
        where = rows(study.for_given_rows(study.in_user_order(is_high)))
        return [f"Leverage is above 0.5 in {where}, so standard errors may be far off."]
    if study.units.labels is None:
        who = rows(study.unsorted(np.isin(np.arange(study.units.n_units), lone.units)))
    else:
        who = f"cluster {listed(label_list(study.units.labels[np.unique(lone.units)]))}"
    involved = in_coefficients(lone.directions, equation.coordinates.to_user).any(axis=0)
    verdict = (
        "none is given" if equation.undetermined is not None else "the one shown means nothing"
    )
    return warned(
        f"The coefficient of {listed(np.array(names)[involved])} is decided by {who} alone. No "
        f"standard error can be estimated from that, and {verdict}. Merge the level, or remove "
        "the column."
    )


def about_events(equation: AFTEquation, columns: Columns, used: np.ndarray | slice) -> list[str]:
    study = equation.study.design
    found = few_events(study, columns, used)
    if equation.lone_units is not None:  # which have their own warning
        involved = in_coefficients(equation.lone_units.directions, study.to_user).any(axis=0)
        found = {k: count for k, count in found.items() if k not in np.flatnonzero(involved)}
    if not found:
        return []
    counts = ", ".join(f"{study.names[k]!r} on {count}" for k, count in list(found.items())[:8])
    return warned(
        f"A coefficient rests on a handful of events: {counts}{', and others' * (len(found) > 8)}. "
        "Its estimate and its interval are rough."
    )
