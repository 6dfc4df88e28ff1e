"""What the data's shape means for a fit. Each function returns notes for the summary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._core.errors import warned
from ..._core.linalg import inverse_or_nan, standard_errors
from ..._core.types import Floats
from ..._design.design import Columns, Design
from ..._design.input.checked import CheckedInput
from ..._design.input.subjects import about_subjects
from ..._design.rounding import Rounding, about_unknown_direction, unrounded
from ..._design.sample import Sample
from ..._design.start_stop import GAPS
from ..._design.support import do_strata_shorten_errors
from .equation import RankEquation
from .scores import routing
from .scores.smoothed import RankSmoothing, smoothed_score_on
from .settings import RankSettings

ROUNDED = "Times are treated as rounded"
_SURELY_HARMLESS = 0.6  # standard errors, by coarse cells
_FEW_STEPS = 3.25  # three, and room for calendar months
_SLIGHT = 0.25  # of a step of the grid


def before_the_fit(
    design: Design, checked: CheckedInput, rounding: Rounding, settings: RankSettings
) -> list[str]:
    return [
        *_about_rounding(design, rounding, is_smoothed=settings.smooth is not False),
        *_about_coarseness(design),
        *_about_zeros(design, checked),
        *about_subjects(checked.columns, checked.rows.names),
        *_about_gaps(design),
        *_about_strata(design, checked.columns, settings.small_sample),
        *warned(settings.estimator.caution(design.sample)),
    ]


def _about_rounding(design: Design, asked: Rounding, *, is_smoothed: bool) -> list[str]:
    if not is_smoothed and (design.has_heavy_ties or asked.step):
        return warned(
            "Times are rounded or heavily tied, so an unsmoothed estimate sticks to the ties and "
            "its intervals can miss. Use smooth=True, which allows for rounding."
        )
    if design.has_heavy_ties and design.may_be_rounded:
        return warned(
            "Event times are heavily tied but lie on no regular grid, so standard errors can be "
            "too small. Give time_resolution= the typical step between recorded times."
        )
    if design.resolution is None:
        return []
    source = "found in the data" if asked.step is None else "as given"
    how = "" if asked.direction == "nearest" else f" {asked.direction}, and moved half a step back"
    return [f"{ROUNDED}{how}: time_resolution={design.resolution:.4g}, {source}."]


def _about_coarseness(design: Design) -> list[str]:
    if design.resolution is None:
        return []
    by_row, rows, what = design.by_row, design.start_stop, "time"
    if design.sample.history is not None and rows is not None:
        start, stop = rows.joined_ends()
        lengths, weight, what = stop - start, np.ones(len(start)), "row"
    else:
        lengths, weight = by_row.times, by_row.sample.weight
        lengths = lengths - (lengths.min() if design.transform.log_unit is None else 0.0)
    if 2 * weight[lengths <= _FEW_STEPS * design.resolution].sum() < weight.sum():
        return []
    return warned(
        f"The median {what} is at most three steps of {design.resolution:.4g}. On so coarse a "
        "grid this estimate is biased, and its intervals miss. Pass grouped=True, which takes "
        "each event as known only to its step."
    )


def _about_zeros(design: Design, checked: CheckedInput) -> list[str]:
    time = checked.columns.time
    if design.transform.log_unit is None or time.min() > 0:
        return []
    return warned(
        f"The events at time zero, in {checked.rows.names(time == 0)}, are placed within the first "
        f"interval of the grid, whose step is {design.resolution:.4g}."
    )


def about_direction(equation: RankEquation) -> list[str]:
    """For rounded times whose direction was not given. One Newton step says how much it matters."""
    design, sandwich = equation.design, equation.solution.sandwich
    if design.resolution is None or design.transform.log_unit is None or sandwich is None:
        return []
    if not np.isfinite(sandwich.cov).all():
        return []
    smoothing = equation.solution.smoothing
    to_ses = design.to_user @ inverse_or_nan(sandwich.slope)
    to_ses /= standard_errors(design.to_user, sandwich.cov)[:, None]
    samples = [_as_if_rounded(design, direction) for direction in ("up", "down")]

    def moves(under: RankSmoothing) -> Floats:
        scores = [
            smoothed_score_on(own, equation.estimator, under, is_single=True).score_at(
                equation.theta, under.matrix
            )
            for own in samples
        ]
        return np.abs(np.array(scores) @ to_ses.T).max(axis=0)

    if routing.has_fine_cells(design.sample, smoothing.evaluation):
        coarse = replace(smoothing, evaluation=routing.COARSE, layout=None)
        if moves(coarse).max() < _SURELY_HARMLESS:
            return []
    in_ses = moves(smoothing)
    if not in_ses.max() > 1:
        return []
    return warned(about_unknown_direction(design.names[int(in_ses.argmax())], in_ses.max()))


def _as_if_rounded(design: Design, direction: str) -> Sample:
    sample, times, transform = design.sample, design.times, design.transform
    rounding = Rounding(design.resolution, direction)
    moved = unrounded(times, sample.event, np.maximum(sample.weight, 0.0), rounding, transform)
    y = sample.y + (transform(moved) - transform(times)) / design.y_spread
    history = sample.history
    if history is not None:
        history = history._replace(duration=np.where(history.is_first, moved, history.duration))
    return replace(sample, y=y, history=history)


def _about_gaps(design: Design) -> list[str]:
    history, points = design.sample.history, design.sample
    if history is None:
        return []
    if not (history.duration[points.weight < 0] > _SLIGHT * (design.resolution or 0.0)).any():
        return []
    return warned(GAPS)


def _about_strata(design: Design, columns: Columns, small_sample: bool | str) -> list[str]:
    if design.has_strata_as_units:
        note = "The strata are small, so each is one cluster in the standard errors."
        return [note] if columns.cluster is None else []
    if not do_strata_shorten_errors(columns):
        return []
    problem = (
        "Many strata are small, which makes standard errors too small. Merge them, or make each "
        "lie within one cluster."
    )
    return [problem] if small_sample is False else warned(problem)
