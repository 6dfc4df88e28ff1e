"""The outcomes of new rows, for judging predictions."""

from __future__ import annotations

from typing import Any, TypedDict

import numpy as np

from .._errors import InputError
from .._input.checked import OUTCOME_ROLES, Encoder
from .._input.column import column_of
from .._input.rows import EventText, Given, Rows
from .._input.table import Table, index_of, require_same_order
from .._input.values import RowNames
from .._prediction.outcomes import Outcomes
from .._study.transforms import Transform
from .._types import Floats, Indices


class OutcomeOptions(TypedDict, total=False):
    time: Any
    event: Any
    entry: Any
    weights: Any
    counts: Any
    cluster: Any
    strata: Any
    offset: Any


def new_outcomes(
    new: Any, options: OutcomeOptions, encoder: Encoder, transform: Transform, linear: Floats,
    stratum: Indices,
) -> Outcomes:  # fmt: skip
    """Incomplete rows are dropped, with a warning."""
    columns = {}
    for name, value in options.items():
        role = "start" if name == "entry" else name
        if value is not None and role in OUTCOME_ROLES:
            require_same_order(value, index_of(new), name)
            columns[role] = Table(new)[value] if isinstance(value, str) else column_of(value, name)
    if ("time" in columns) != ("event" in columns):
        raise InputError("time= and event= go together.")
    columns |= encoder.outcomes(new, (role for role in OUTCOME_ROLES if role not in columns))
    if "time" not in columns:
        raise InputError("This result cannot find outcomes in new data. Pass time= and event=.")
    given = [Given(role, role, column) for role, column in columns.items()]
    gaps = {"the covariates": np.isnan(linear) | (stratum < 0)}
    names, text = RowNames(index=index_of(new)), EventText("event=(status == {})")
    rows = Rows(given, len(linear), gaps, "drop", names, transform, text)
    keep = slice(None) if rows.keep is None else rows.keep
    found = rows.columns(linear[keep, None], ["linear"])
    weight, cluster = np.ones(len(found.time)), found.cluster or found.subject
    for own in (found.weights, found.counts):
        weight *= 1.0 if own is None else own
    return Outcomes(
        found.time, found.event, linear[keep], weight, np.array(stratum[keep]), found.start,
        found.counts, None if cluster is None else cluster.codes,
    )  # fmt: skip
