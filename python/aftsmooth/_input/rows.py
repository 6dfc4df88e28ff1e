"""The checks on whole rows that every fit makes, whichever way its data came in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._data.study import Columns
from .._data.transforms import Transform
from .._errors import DataWarning, InputError, check_choice, listed, warn
from .._types import Flags, Floats, Mask
from .values import (
    UNSUPPORTED_CENSORING,
    RowNames,
    as_array,
    as_column,
    as_events,
    as_groups,
    as_numbers,
    is_duration,
    missing_in,
)


@dataclass
class Rows:
    """The per-row arrays beside the covariates, keyed by role, as they pass the checks."""

    arrays: dict[str, np.ndarray]
    titles: dict[str, str]  # what messages call each
    names: RowNames = field(default_factory=RowNames)
    event_expression: str = "event=(status == {})"
    n_dropped: int = 0
    notes: list[str] = field(default_factory=list)

    @classmethod
    def gather(cls, n: int, given: Mapping[str, Any], titles: Mapping[str, str]) -> Rows:
        if as_array(given["time"], "time").shape[1:] in ((2,), (3,)):
            raise InputError(UNSUPPORTED_CENSORING)
        arrays = {}
        titles = {role: titles.get(role, role) for role in given}
        for role, values in given.items():
            if isinstance(values, str):
                raise InputError(f"{role}={values!r} is a name, and there is no table to look in.")
            if values is not None:
                arrays[role] = as_column(values, titles[role])
                if len(arrays[role]) != n:
                    raise InputError(
                        f"Lengths differ: {titles[role]} has {len(arrays[role]):,} values and the "
                        f"covariates have {n:,} rows."
                    )
        if n == 0:
            raise InputError("The data have no rows.")
        return cls(arrays, titles)

    def drop_unusable(self, gaps: Mapping[str, Mask], missing: str) -> Mask | None:
        """Drop rows with missing values or no weight. `gaps` marks the covariates' own."""
        check_choice("value of missing", missing, ("drop", "raise"))
        if is_duration(self.arrays["time"]):
            self.notes.append("Durations are in days.")
        for role in self.arrays.keys() & {"time", "weights", "counts"}:
            self.arrays[role] = as_numbers(self.arrays[role], self.titles[role], self.names)
        gaps = {**gaps, **{self.titles[role]: missing_in(a) for role, a in self.arrays.items()}}
        gaps = {title: mask for title, mask in gaps.items() if mask.any()}
        keep = np.ones(len(self.arrays["time"]), bool)
        if gaps:
            where = "; ".join(f"{title} in {self.names(mask)}" for title, mask in gaps.items())
            keep = ~np.logical_or.reduce(list(gaps.values()))
            if missing == "raise" or not keep.any():
                remedy = "pass missing='drop'" if keep.any() else "leave out the emptiest columns"
                raise InputError(f"Values are missing: {where}. Fill them in, or {remedy}.")
            self.n_dropped = len(keep) - int(keep.sum())
            rows = "row" if self.n_dropped == 1 else "rows"
            warn(f"Dropped {self.n_dropped:,} {rows} with missing values: {where}.", DataWarning)
        for role in sorted(self.arrays.keys() & {"weights", "counts"}):
            keep &= self._has_weight(role, keep)
        if keep.all():
            return None
        self.arrays = {role: array[keep] for role, array in self.arrays.items()}
        self.names = self.names.after_keeping(keep)
        return keep

    def _has_weight(self, role: str, keep: Mask) -> Mask:
        values, title = self.arrays[role], self.titles[role]
        bad = keep & ((values < 0) | np.isinf(values))
        if bad.any():
            raise InputError(f"{title} is negative or infinite in {self.names(bad)}. Correct it.")
        if role == "counts" and (bad := keep & (values != np.round(values))).any():
            raise InputError(
                f"{title} is not a whole number in {self.names(bad)}. Counts stand for identical "
                "rows; pass sampling weights as weights=."
            )
        is_zero = keep & (values == 0)
        if (is_zero == keep).all():
            raise InputError(f"{title} is zero in every row.")
        if is_zero.any():
            self.notes.append(f"Rows with {role} of zero take no part: {int(is_zero.sum()):,}.")
        return ~is_zero

    def columns(
        self, table: Floats, names: Sequence[str], transform: Transform, *, is_finite: bool = False
    ) -> Columns:
        """Finish the checks, given the covariates of the rows that were kept."""
        if not is_finite:
            for name, column in zip(names, table.T, strict=True):
                self._require_finite(column, f"Column {name!r}")
        time, title = self.arrays["time"], self.titles["time"]
        self._require_finite(time, title)
        if transform.log_unit is not None and time.min() <= 0:
            raise InputError(
                f"{title} is zero or negative in {self.names(time <= 0)}, which has no log. Give "
                "those rows a positive time, such as half the unit of measurement, or remove "
                "them, or pass transform='identity'."
            )
        cluster, strata = (
            as_groups(self.arrays[role], self.titles[role]) if role in self.arrays else None
            for role in ("cluster", "strata")
        )
        weights, counts = self.arrays.get("weights"), self.arrays.get("counts")
        columns = Columns(
            table, tuple(names), time, self._events(), cluster, strata, weights, counts
        )
        self._require_enough(columns)
        return columns

    def _require_finite(self, values: Floats, title: str) -> None:
        if not np.isfinite(values).all():
            raise InputError(
                f"{title} is not finite in {self.names(~np.isfinite(values))}. Correct or remove "
                "those rows."
            )

    def _events(self) -> Flags:
        if "event" not in self.arrays:
            return np.ones(len(self.arrays["time"]), np.uint8)
        title = self.titles["event"]
        event, is_r_coded = as_events(self.arrays["event"], title, self.event_expression)
        if is_r_coded:
            self.notes.append(f"{title} is coded 1/2, and is read as in R: 1 censored, 2 event.")
        if not event.any():
            raise InputError(f"There are no events: {title} marks every row as censored.")
        return event

    def _require_enough(self, columns: Columns) -> None:
        p = len(columns.names)
        available = {"rows": len(columns.time), "events": int(np.count_nonzero(columns.event))}
        if columns.cluster is not None:
            available[f"clusters in {self.titles['cluster']}"] = len(columns.cluster.labels)
        for what, n in available.items():
            if n <= max(p, 1):
                raise InputError(
                    f"Too few {what}: {n}, for {p} coefficient{'s' if p != 1 else ''} "
                    f"({listed(columns.names)}). At least {max(p, 1) + 1} are needed; add data or "
                    "use fewer covariates."
                )
