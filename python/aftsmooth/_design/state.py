"""The stored state of the fitted rows, and of what turns new data into a fit's columns."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.machine import MOST_THREADS
from .._core.state import Fields, Medium, packed, require
from .._core.types import Floats
from .design import Design, StartStop
from .input.checked import Aliases, Encoder
from .input.matrix import MatrixEncoder
from .input.new_rows import Reader
from .points import PointDesign
from .response import TRANSFORMS
from .sample import Sample, Units


def _unless_ones(weight: Floats) -> Floats | None:
    return None if (weight == 1).all() else weight


def _weights(fields: Fields, name: str, n: int) -> Floats:
    weight = fields.optional(name, fields.finite, n)
    require(weight is None or (weight > 0).all(), "a weight")
    return np.ones(n) if weight is None else weight


def design_state(design: Design) -> dict[str, Any]:
    """Points are made again from the rows."""
    has_points, design = design.row_design is not None, design.by_row
    sample, units, start_stop = design.sample, design.units, design.start_stop
    return {
        "spells": start_stop
        and {
            "start": start_stop.start,
            "stop": start_stop.stop,
            "event": start_stop.event,
            "joined_into": start_stop.joined,
            "subject": start_stop.subject,
            "need_points": has_points,
        },
        "columns": list(design.names),
        "transform": design.transform.name,
        "x": sample.x,
        "whitening": design.matrix,
        "x_centres": design.x_centres,
        "y": sample.y,
        "y_centre": float(design.y_centre),
        "y_spread": float(design.y_spread),
        "offset": design.offset,
        "event": sample.event,
        "weight": _unless_ones(sample.weight),
        "stratum_bounds": sample.bounds,
        "stratum_labels": packed(design.strata),
        "n_obs": int(sample.n_obs),
        "n_events": int(sample.n_events),
        "rounding_variance": sample.h2,
        "resolution": None if design.resolution is None else float(design.resolution),
        "has_heavy_ties": bool(design.has_heavy_ties),
        "ignores_rounding": bool(design.ignores_rounding),
        "max_threads": sample.max_threads,
        "given_rows": {
            "count": len(units.weight),
            "position": design.order,
            "merged_into": units.rows,
            "weight": _unless_ones(units.weight),
            "copies": units.count,
            "cluster": units.cluster,
            "cluster_labels": packed(units.labels),
            "is_sampled": bool(units.is_sampled),
        },
    }


def _sample_from(fields: Fields) -> Sample:
    x = fields.finite("x", None, None)
    n = x.shape[1]
    bounds = fields.indices("stratum_bounds", None, n + 1)
    require(x.size and len(bounds) > 1 and (bounds[0], bounds[-1]) == (0, n), "the strata")
    require((np.diff(bounds) > 0).all(), "the strata")
    h2, threads = (
        fields.optional("rounding_variance", fields.finite, n),
        fields.optional("max_threads", fields.count),
    )
    require(h2 is None or (h2 >= 0).all(), "the rounding")
    require(threads is None or 1 <= threads <= MOST_THREADS, "the thread count")
    return Sample(
        x=x,
        y=fields.finite("y", n),
        event=fields.indices("event", n, 2).astype(np.uint8),
        weight=_weights(fields, "weight", n),
        bounds=bounds,
        n_obs=fields.count("n_obs"),
        n_events=fields.count("n_events"),
        h2=h2,
        max_threads=threads,
    )


def _units_from(fields: Fields, n_sample_rows: int) -> Units:
    n = fields.count("count")
    rows = fields.optional("merged_into", fields.indices, n, n_sample_rows)
    require(n_sample_rows == (n if rows is None else rows.max() + 1), "the number of rows")
    labels = fields.optional("cluster_labels", fields.labels)
    cluster = None if labels is None else fields.indices("cluster", n, len(labels))
    count = fields.optional("copies", fields.finite, n)
    return Units(
        rows=rows,
        weight=_weights(fields, "weight", n),
        count=count,
        cluster=cluster,
        labels=labels,
        is_sampled=fields.boolean("is_sampled"),
    )


def design_from(fields: Fields) -> Design:
    sample, names, given = _sample_from(fields), fields.texts("columns"), fields.part("given_rows")
    units, p = _units_from(given, len(sample.y)), len(names)
    strata = fields.optional("stratum_labels", fields.labels)
    require(sample.n_strata == (1 if strata is None else len(strata)), "the strata")
    design = Design(
        sample=sample,
        units=units,
        names=names,
        transform=TRANSFORMS[fields.text("transform")],
        matrix=fields.finite("whitening", p, p),
        x_centres=fields.finite("x_centres", p, sample.n_strata),
        y_centre=fields.number("y_centre"),
        y_spread=fields.number("y_spread"),
        order=given.optional("position", given.indices, len(units.weight), len(units.weight)),
        strata=strata,
        has_heavy_ties=fields.boolean("has_heavy_ties"),
        resolution=fields.optional("resolution", fields.number),
        offset=fields.optional("offset", fields.finite, len(sample.y)),
        ignores_rounding=fields.boolean("ignores_rounding"),
    )
    if (own := fields.optional("spells", fields.part)) is None:
        return design
    design = replace(design, start_stop=_start_stop_from(own, len(units.weight)))
    return PointDesign(design) if own.boolean("need_points") else design


def _start_stop_from(fields: Fields, n_joined: int) -> StartStop:
    start = fields.finite("start", None)
    stop, event = fields.finite("stop", len(start)), fields.indices("event", len(start), 2)
    joined = fields.indices("joined_into", len(start), n_joined)
    require((start >= 0).all() and (stop > start).all(), "the start-stop rows")
    require(np.bincount(joined, minlength=n_joined).all(), "the start-stop rows")
    return StartStop(
        start=start,
        stop=stop,
        event=event.astype(np.uint8),
        joined=joined,
        subject=fields.indices("subject", n_joined, n_joined),
    )


def reader_state(reader: Reader, medium: Medium, *, data: bool) -> dict[str, Any]:
    encoder, aliases = reader.encoder, reader.aliases
    state: dict[str, Any] = {
        "has_array_offset": reader.has_array_offset,
        "aliases": aliases
        and {"used": aliases.used, "others": list(aliases.names), "ties": aliases.ties},
    }
    if isinstance(encoder, MatrixEncoder):
        labels = None if encoder.labels is None else list(encoder.labels)
        return state | {"columns": list(encoder.names), "labels": labels}
    from .formula.state import formula_state  # which loads pandas and formulaic

    return state | {"formula": formula_state(encoder, medium, data=data)}  # type: ignore[arg-type]


def reader_from(fields: Fields, names: tuple[str, ...]) -> Reader:
    encoder: Encoder
    if "formula" in fields.state:
        from .formula.state import formula_from

        encoder = formula = formula_from(fields.part("formula"))
        width = formula.n_columns
    else:
        columns = fields.texts("columns")
        encoder, width = (
            MatrixEncoder(columns, fields.optional("labels", fields.texts)),
            len(columns),
        )
    own, aliases = fields.optional("aliases", fields.part), None
    if own is not None:
        used = own.indices("used", len(names), width)
        aliases = Aliases(
            used=used, names=own.texts("others"), ties=own.floats("ties", None, width + 1)
        )
    require(width == len(names) + len(aliases.names if aliases else ()), "the number of columns")
    return Reader(
        encoder=encoder,
        names=names,
        aliases=aliases,
        has_array_offset=fields.boolean("has_array_offset"),
    )
