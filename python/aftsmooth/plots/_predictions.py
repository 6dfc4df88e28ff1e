"""Plots of predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from .._errors import DataWarning, InputError, check_count, warn
from .._input.arguments import finite_array
from .._prediction import accuracy
from .._results import laws
from .._results.aft import AFTResult
from .._results.cases import CaseOptions
from .._results.observed import OutcomeOptions
from .._results.predictor import Predictor
from ._canvas import BAND, GUIDE, axes_for, literal, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BANDS = 6  # more would hide each other


def _has_bands(fit: Predictor, n_curves: int, options: CaseOptions) -> bool:
    is_fixed = n_curves <= _MOST_BANDS and options.get("stop") is None
    return is_fixed and isinstance(fit, AFTResult) and bool(np.isfinite(fit.se).any())


def survival(
    fit: Predictor, new: Any, times: Any = None, *, labels: Sequence[Any] | None = None,
    level: float | None = 0.95, ax: Axes | None = None, **options: Unpack[CaseOptions],
) -> Axes:  # fmt: skip
    """The predicted survival curve of each row of `new`, by default over the follow-up.

    For recurrent events it is their expected number. `options` are those of the prediction.
    Up to six curves get pointwise bands where the result can give them, unless `level` is None.
    """
    require(fit, Predictor, "survival")
    if times is None:
        first, last = fit._follow_up
        times = np.linspace(first if fit._about.has_entries else min(first, 0.0), last, 1000)
    is_recurrent = fit._about.is_recurrent
    curves = (fit.predict_events if is_recurrent else fit.predict_survival)(new, times, **options)
    if labels is None:
        labels = [f"row {k}" for k in range(len(curves))] if 1 < len(curves) <= 10 else []
    elif len(labels) != len(curves):
        raise InputError(f"labels has {len(labels)} entries for {len(curves)} rows.")
    ax, order = axes_for(ax), np.argsort(np.ravel(times))
    lines = ax.step(np.ravel(times)[order], curves.T[order], where="post")
    if level is not None and _has_bands(fit, len(curves), options):
        assert isinstance(fit, AFTResult)
        bands, at = fit._bands(new, options, level, are_lifetimes=False), np.ravel(times)[order]
        limits = (bands.events if is_recurrent else bands.survival)(finite_array(at, "times"))
        for line, lower, upper in zip(lines, *limits, strict=True):
            is_known = np.isfinite(upper) if is_recurrent else lower > 0
            ax.fill_between(at, lower, upper, is_known, step="post", color=line.get_color(), **BAND)
    if len(labels):
        ax.legend(lines, [literal(label) for label in labels])
    ax.set(xlabel="Time", ylabel="Expected events" if is_recurrent else "Predicted survival")
    ax.set_ylim(0, None if is_recurrent else 1.02)
    return ax


def calibration(
    fit: Predictor, new: Any, horizon: float, *, groups: int = 5, level: float = 0.95,
    ax: Axes | None = None, **options: Unpack[OutcomeOptions],
) -> Axes:  # fmt: skip
    """Kaplan-Meier survival to `horizon` against its prediction, in groups of predicted risk.

    The outcomes of `new` are found as in `concordance`; None stands for the fitted rows.
    """
    require(fit, Predictor, "calibration")
    check_count("groups", groups)
    rows, time = fit._outcomes(new, options), finite_array(horizon, "horizon", (1,))
    chances = fit._survival_of(rows, time, "A calibration plot")[:, 0]
    predicted, observed, se = accuracy.calibration(rows, float(time[0]), chances, groups)
    if np.isnan(observed).any():
        warn(
            f"Nobody is followed until {time[0]:g} in {np.isnan(observed).sum()} of the groups, "
            "which are not drawn.",
            DataWarning,
        )
    factor = np.exp(laws.reach(level, np.inf) * np.nan_to_num(se))
    ax, reach = axes_for(ax), [observed - observed**factor, observed ** (1 / factor) - observed]
    ax.errorbar(predicted, observed, yerr=np.abs(reach), fmt="o", capsize=3)
    ax.axline((0, 0), (1, 1), **GUIDE)
    ax.set(xlabel=f"Predicted survival to {time[0]:g}", xlim=(0, 1.02), ylim=(0, 1.02))
    ax.set_ylabel(f"Kaplan-Meier survival ({100 * level:g}% interval)")
    return ax
