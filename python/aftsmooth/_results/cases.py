"""The cases that an AFT result predicts for: rows of fixed covariates, or paths of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from .._errors import DataWarning, InputError, unknown, warn
from .._input.arguments import finite_array
from .._input.column import Column, column_of
from .._input.labels import as_groups
from .._input.new_rows import warn_of_gaps
from .._input.table import Table
from .._input.values import RowNames, as_numbers
from .._machine import require_memory
from .._prediction.lifetimes import Lifetimes, along_path
from .._prediction.residuals import Baseline
from .._study.transforms import Transform
from .._types import Floats, Indices

TOO_LONG = "No fitted lifetime is as long as given="


class CaseOptions(TypedDict, total=False):
    given: Any
    strata: Any
    offset: Any
    stop: Any
    subject: Any


def check_options(options: Mapping[str, Any], valid: Collection[str]) -> None:
    for name in options.keys() - valid:
        raise unknown("option", name, valid)


def per_case(value: Any, name: str, n: int, default: float) -> Floats:
    values = np.array([default]) if value is None else finite_array(value, name)
    if values.shape not in ((1,), (n,)):
        raise InputError(f"{name} must be one time, or one for each of the {n:,} rows.")
    return np.broadcast_to(values, n)


def groups_of(codes: Indices) -> list[Indices]:
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(order) else []


def _column(new: Any, value: Any, name: str, n: int) -> Column:
    column = Table(new)[value] if isinstance(value, str) else column_of(value, name)
    if len(column) != n or column.gaps is not None:
        raise InputError(f"{name} must have a value for each of the {n:,} rows.")
    return column


def paths_in(new: Any, options: CaseOptions, n: int) -> list[tuple[Indices, Floats]] | None:
    """Each subject's rows in order of time, with their stops. Subjects are in the data's order."""
    if options.get("stop") is None:
        if options.get("subject") is not None:
            raise InputError("A path needs stop=, the time until which each row's covariates hold.")
        return None
    stop = as_numbers(np.asarray(_column(new, options["stop"], "stop", n).values), "stop")
    codes = np.zeros(n, np.intp)
    if options.get("subject") is not None:
        codes = as_groups(
            np.asarray(_column(new, options["subject"], "subject", n).values), "subject"
        ).codes
    paths = [
        rows[np.argsort(stop[rows])] for rows in sorted(groups_of(codes), key=lambda rows: rows[0])
    ]
    if any((np.diff(stop[rows], prepend=0) <= 0).any() for rows in paths):
        raise InputError(
            "A subject's stops must be positive and distinct. For several, pass subject=."
        )
    return [(rows, stop[rows]) for rows in paths]


@dataclass(frozen=True)
class Cases:
    baseline: Baseline
    transform: Transform
    linear: Floats  # by row; NaN where it is incomplete
    stratum: Indices
    paths: list[tuple[Indices, Floats]] | None
    given: Any
    matrix: Floats | None = None  # the rows' columns, which intervals need

    def __len__(self) -> int:
        return len(self.linear if self.paths is None else self.paths)

    def _starts(self) -> Floats:
        entry, earliest = self.baseline.entry, self.baseline.follow_up[0]
        start = per_case(self.given, "given", len(self), -np.inf if entry is None else entry)
        if entry is not None and (start < earliest).any():
            warn(
                f"Nobody in the data entered before {earliest:.4g}, so the risk until then is "
                "taken as zero. Use a later given=.",
                DataWarning,
            )
        return start

    def groups(self) -> Iterator[tuple[Indices, int, Lifetimes]]:
        """The complete cases, with their stratum and their lifetimes."""
        start, curves = self._starts(), self.baseline.curves
        stratum = np.where(np.isnan(self.linear), -1, self.stratum)
        warn_of_gaps(np.where(stratum < 0, np.nan, 0.0))
        for rows in groups_of(stratum) if self.paths is None else ():
            if (own := int(stratum[rows[0]])) >= 0:
                yield (
                    rows,
                    own,
                    Lifetimes(curves[own], self.transform, self.linear[rows], start[rows]),
                )
        for case, (rows, stop) in enumerate(self.paths or ()):
            if (own := int(stratum[rows].min())) < 0:
                continue
            if own != stratum[rows].max():
                raise InputError("A subject's path must stay in one stratum.")
            curve = along_path(curves[own], self.transform, self.linear[rows], stop)
            yield (
                np.array([case]),
                own,
                Lifetimes(curve, self.transform, np.zeros(1), start[[case]]),
            )

    def predict(
        self, width: int, of: Callable[[Lifetimes, Indices], Floats], why_not: str
    ) -> Floats:
        """(cases, width) predictions, with a warning for each reason that some are NaN."""
        n = len(self)
        require_memory(4 * n * width, f"A matrix of {n:,} by {width:,}", "Predict less at once.")
        result, gaps = np.full((n, width), np.nan), np.zeros(n, bool)
        for cases, _, lifetimes in self.groups():
            result[cases] = of(lifetimes, cases)
            gaps[cases] = np.isnan(result[cases]).any(axis=1)
        if gaps.any():
            warn(f"{why_not} in {RowNames()(gaps)}, so the prediction there is NaN.", DataWarning)
        return result
