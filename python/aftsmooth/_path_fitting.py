"""The functions that fit a penalised path to data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ._errors import ConvergenceWarning, InputError, warn
from ._facts import AFTFacts, Facts
from ._fitting import checked_arrays, describe, survival_request
from ._input import options as opts
from ._input import path_options
from ._input.checked import Checked
from ._input.new_rows import Reader
from ._input.path_options import PathOptions
from ._penalized.folds import cross_validate, dealt_folds
from ._penalized.path import N_PENALTIES, Path, follow_path
from ._penalized.problem import scaled_problem
from ._results.path import PathResult
from ._study.study import Study, standardise
from ._variance.workers import progress_bar

_MAX_COLUMNS = 10**6  # nothing here is p by p


def fit_path(formula: str, data: Any, **options: Unpack[PathOptions]) -> PathResult:
    """Fit Gehan's estimator under a lasso or elastic-net penalty, which allows p above n.

    It minimises the mean over all pairs of event_i * max(e_j - e_i, 0), plus the penalty times
    l1_ratio * sum|b| + (1 - l1_ratio) * sum(b**2) / 2. There b is in units of each column's
    standard deviation; results are in yours.

    Parameters
    ----------
    formula, data : as in `fit`, such as `"Surv(time, event) ~ ."`
    penalties : one or more, which are put in falling order
        By default there are 50, from the least that selects nothing down to a tenth of it (a
        hundredth if p < n). That path ends early if the times are all but interpolated.
    l1_ratio : 1 for the lasso, down to 0 for ridge
    unpenalized : the names of coefficients or terms, or column positions, to keep in every fit
    cv : the number of folds (5), a fold's label for each row (or that column's name), or None
    rng : the seed of the folds
    executor, progress : for the folds, which run on threads by default
    cluster, strata, weights, counts, offset, transform, time_resolution, rounding, missing,
    n_threads : as in `fit`
    """
    from ._formula.design import check_formula

    path_options.check_names(options, [])
    request = survival_request(formula, options)
    request = request._replace(
        options={**request.options, **path_options.fold_labels(options)},
        drops_collinear=True, max_columns=_MAX_COLUMNS,
    )  # fmt: skip
    return _fit_path(check_formula(request, data), options)


def fit_path_arrays(
    X: Any,  # noqa: N803
    time: Any,
    event: Any,
    *,
    names: Sequence[str] | None = None,
    **options: Unpack[PathOptions],
) -> PathResult:
    """Fit the penalised path to an (n, p) matrix. The options are `fit_path`'s."""
    path_options.check_names(options, ["names"])
    more = path_options.fold_labels(options)
    return _fit_path(checked_arrays(X, time, event, names, options, more), options)


def _fit_path(checked: Checked, options: Mapping[str, Any]) -> PathResult:
    columns, transform = checked.columns, opts.transform(options)
    if columns.start is not None:
        raise InputError(path_options.NO_SPELLS)
    settings = path_options.path_settings(options, columns)
    outcome = replace(columns, table=columns.table[:, :0], names=())
    study = standardise(
        outcome, transform, opts.rounding(options), opts.max_threads(options), may_merge=False
    )
    problem, rows, limits = scaled_problem(
        study, columns.table, settings.is_penalized, settings.l1_ratio
    )
    cluster = None if columns.cluster is None else columns.cluster.codes[rows]
    fold = path_options.given_folds(checked)
    fold = None if fold is None else fold[rows]
    if settings.n_folds is not None:
        fold = dealt_folds(problem, cluster, settings.n_folds, settings.rng)

    size = N_PENALTIES if settings.penalties is None else len(settings.penalties)
    total, validation = size * (1 if fold is None else fold.max() + 2), None
    with progress_bar(total, "Penalties", options.get("progress")) as advance:
        path = follow_path(problem, settings.penalties, advance)
        if fold is not None:
            executor = options.get("executor")
            validation, is_sound = cross_validate(problem, fold, path.penalties, executor, advance)
            trouble = None if is_sound else "the minimum was not reached in every fold"
            path = path._replace(trouble=path.trouble or trouble)
    if path.trouble:
        warn(f"The fit did not converge: {path.trouble}.", ConvergenceWarning)

    facts = _facts(study, checked, settings, path)
    reader = Reader(checked.encoder, columns.names, None, checked.has_array_offset)
    about = AFTFacts(transform, study.strata, False, False)
    return PathResult(facts, about, reader, path, validation, study.follow_up, limits, problem)


def _facts(
    study: Study, checked: Checked, settings: path_options.PathSettings, path: Path
) -> Facts:
    rows, names, transform = checked.rows, checked.columns.names, study.transform
    if study.has_heavy_ties:
        rows.notes.append("Many times are tied, and the penalised loss takes them as they stand.")
    ratio, n_free = settings.l1_ratio, np.count_nonzero(~settings.is_penalized)
    kind = {1.0: "lasso", 0.0: "ridge"}.get(ratio, f"elastic net with l1_ratio {ratio:g}")
    lines = {
        "Data": f"{describe(study, checked, censored=True)}, {len(names):,} columns",
        "Estimator": f"Gehan, {kind}" + f", {n_free:,} of the columns unpenalised" * bool(n_free),
    }
    return Facts(
        f"Penalised AFT model for {transform.response}", names, lines, path.n_evaluations,
        study.sample.n_obs, study.sample.n_events, rows.n_dropped, path.trouble, tuple(rows.notes),
    )  # fmt: skip
