"""Plots of results. Each draws on `ax`, or on a new figure, and returns the Axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from ._errors import InputError, unknown
from ._prediction.curve import Curve
from ._results.aft import AFTResult
from ._results.cases import CaseOptions
from ._results.result import Result
from ._types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["draws", "importance_weights", "residual_curves", "survival", "time_ratios"]

_GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 1, "linestyle": "--"}


def _axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or the extra [plots].") from error
    return plt.subplots(figsize=(6.0, height), layout="constrained")[1]


def _literal(text: Any) -> str:
    """Matplotlib would read a pair of dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _require_aft(fit: Any, plot: str) -> None:
    if not isinstance(fit, AFTResult):
        raise InputError(f"{plot} takes the result of fit or fit_arrays, not {type(fit).__name__}.")


def time_ratios(fit: AFTResult, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A forest plot of the time ratios with their intervals; of differences for "identity"."""
    _require_aft(fit, "time_ratios")
    transform = fit._transform
    centre, (lower, upper) = transform.inverse(fit.coef), transform.inverse(fit.conf_int(level)).T
    ax, rows = _axes(ax, 1.2 + 0.4 * len(centre)), np.arange(len(centre))
    ax.errorbar(centre, rows, xerr=[centre - lower, upper - centre], fmt="o", capsize=3)
    ax.set_yticks(rows, [_literal(name) for name in fit.names])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    is_ratio = transform.log_unit is not None
    ax.axvline(float(is_ratio), **_GUIDE)
    ax.set_xlabel(f"Time {'ratio' if is_ratio else 'difference'} ({100 * level:g}% interval)")
    if is_ratio:
        _plain_log_axis(ax)
    return ax


def _plain_log_axis(ax: Axes) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 4 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
    elif high < 1000 * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def survival(
    fit: AFTResult, new: Any, times: Any = None, *, labels: Sequence[Any] | None = None,
    ax: Axes | None = None, **options: Unpack[CaseOptions],
) -> Axes:  # fmt: skip
    """The predicted survival curve of each row of `new`, by default over the follow-up.

    For recurrent events it is their expected number. `options` are those of the prediction.
    """
    _require_aft(fit, "survival")
    if times is None:
        first, last = fit._follow_up
        times = np.linspace(first if fit._about.has_entries else min(first, 0.0), last, 1000)
    is_recurrent = fit._about.is_recurrent
    curves = (fit.predict_events if is_recurrent else fit.predict_survival)(new, times, **options)
    if labels is None:
        labels = [f"row {k}" for k in range(len(curves))] if 1 < len(curves) <= 10 else []
    elif len(labels) != len(curves):
        raise InputError(f"labels has {len(labels)} entries for {len(curves)} rows.")
    ax, order = _axes(ax), np.argsort(np.ravel(times))
    lines = ax.step(np.ravel(times)[order], curves.T[order], where="post")
    if len(labels):
        ax.legend(lines, [_literal(label) for label in labels])
    ax.set(xlabel="Time", ylabel="Expected events" if is_recurrent else "Predicted survival")
    ax.set_ylim(0, None if is_recurrent else 1.02)
    return ax


def residual_curves(fit: AFTResult, by: Any = None, *, ax: Axes | None = None) -> Axes:
    """Kaplan-Meier curves of the residuals in groups. Under the model they coincide.

    `by` has a label for each row of the fitted data. By default the groups are the strata, whose
    curves may differ.
    """
    _require_aft(fit, "residual_curves")
    curves = fit._curves_by(by)
    ax = _axes(ax)
    lines = [
        ax.step(np.r_[curve.knots[0], curve.knots], _heights(curve, fit), where="post")[0]
        for curve in curves.values()
    ]
    if len(curves) > 1:
        title = getattr(by, "name", None)
        names = [_literal(label) for label in curves]
        ax.legend(lines, names, title=None if title is None else _literal(title))
    if fit._about.is_recurrent:
        ax.set(xlabel="Residual", ylabel="Mean number of events")
    else:
        ax.set(xlabel="Residual", ylabel="Kaplan-Meier survival", ylim=(0, 1.02))
    return ax


def _heights(curve: Curve, fit: AFTResult) -> Floats:
    return (
        np.r_[0.0, curve.cumulative_hazard(curve.knots)]
        if fit._about.is_recurrent
        else curve.survival
    )


def draws(fit: Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One coefficient's refits or importance draws, against the law of its interval."""
    from scipy import stats

    name = fit.names[0] if name is None else name
    if name not in fit.names:
        raise unknown("coefficient", name, fit.names)
    k = fit.names.index(name)
    low, high = fit.conf_int(kind="percentile")[k]
    assert fit.draws is not None
    ax = _axes(ax)
    ax.hist(fit.draws[:, k], 30, weights=fit.draw_weights, density=True, alpha=0.6, label="draws")
    z = np.linspace(-4, 4, 200)
    df = fit.df[k]
    law, label = (stats.norm(), "normal") if np.isinf(df) else (stats.t(df), f"t, {df:.3g} df")
    ax.plot(fit.coef[k] + z * fit.se[k], law.pdf(z) / fit.se[k], label=label)
    ax.axvline(low, label="95% of draws", **_GUIDE)
    ax.axvline(high, **_GUIDE)
    ax.legend()
    ax.set(xlabel=f"Coefficient of {_literal(name)}", ylabel="Density")
    return ax


def importance_weights(fit: Result, *, ax: Axes | None = None) -> Axes:
    """The importance weights over their mean. A good proposal keeps them near 1."""
    weights = fit.draw_weights
    if weights is None:
        raise InputError("This result has no weights. Call with_variance('importance') first.")
    ax, found = _axes(ax), fit.diagnostics
    ax.hist(weights * len(weights), 40, alpha=0.6)
    ax.axvline(1, **_GUIDE)
    size = f"Effective size {found['effective_size']:,.0f} of {len(weights):,}"
    ax.set(xlabel="Weight over mean weight", ylabel="Draws", title=size)
    return ax
