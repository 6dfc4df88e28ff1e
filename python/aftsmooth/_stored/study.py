"""The state of the fitted rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._machine import MOST_THREADS
from .._study.sample import Sample
from .._study.spells import with_points
from .._study.study import Spells, Study
from .._study.transforms import TRANSFORMS
from .._study.units import Units
from .._types import Floats
from .fields import Fields, require
from .values import packed


def _unless_ones(weight: Floats) -> Floats | None:
    return None if (weight == 1).all() else weight


def _weights(fields: Fields, name: str, n: int) -> Floats:
    weight = fields.optional(name, fields.finite, n)
    require(weight is None or (weight > 0).all(), "a weight")
    return np.ones(n) if weight is None else weight


def study_state(study: Study) -> dict[str, Any]:
    """Points are made again from the rows."""
    has_points, study = study.of_rows is not None, study.design
    sample, units, spells = study.sample, study.units, study.spells
    return {
        "spells": spells and {
            "start": spells.start, "stop": spells.stop, "event": spells.event,
            "joined_into": spells.joined, "subject": spells.subject, "need_points": has_points,
        },
        "columns": list(study.names),
        "transform": study.transform.name,
        "x": sample.x,
        "whitening": study.matrix,
        "x_centres": study.x_centres,
        "y": sample.y,
        "y_centre": float(study.y_centre),
        "y_spread": float(study.y_spread),
        "offset": study.offset,
        "event": sample.event,
        "weight": _unless_ones(sample.weight),
        "stratum_bounds": sample.bounds,
        "stratum_labels": packed(study.strata),
        "n_obs": int(sample.n_obs),
        "n_events": int(sample.n_events),
        "rounding_variance": sample.h2,
        "resolution": None if study.resolution is None else float(study.resolution),
        "has_heavy_ties": bool(study.has_heavy_ties),
        "ignores_rounding": bool(study.ignores_rounding),
        "max_threads": sample.max_threads,
        "given_rows": {
            "count": len(units.weight),
            "position": study.order,
            "merged_into": units.rows,
            "weight": _unless_ones(units.weight),
            "copies": units.count,
            "cluster": units.cluster,
            "cluster_labels": packed(units.labels),
            "is_sampled": bool(units.is_sampled),
        },
    }  # fmt: skip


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
        x, fields.finite("y", n), fields.indices("event", n, 2).astype(np.uint8),
        _weights(fields, "weight", n), bounds, fields.count("n_obs"), fields.count("n_events"), h2,
        threads,
    )  # fmt: skip


def _units_from(fields: Fields, n_sample_rows: int) -> Units:
    n = fields.count("count")
    rows = fields.optional("merged_into", fields.indices, n, n_sample_rows)
    require(n_sample_rows == (n if rows is None else rows.max() + 1), "the number of rows")
    labels = fields.optional("cluster_labels", fields.labels)
    cluster = None if labels is None else fields.indices("cluster", n, len(labels))
    count = fields.optional("copies", fields.finite, n)
    return Units(
        rows, _weights(fields, "weight", n), count, cluster, labels, fields.flag("is_sampled")
    )


def study_from(fields: Fields) -> Study:
    sample, names, given = _sample_from(fields), fields.texts("columns"), fields.part("given_rows")
    units, p = _units_from(given, len(sample.y)), len(names)
    strata = fields.optional("stratum_labels", fields.labels)
    require(sample.n_strata == (1 if strata is None else len(strata)), "the strata")
    study = Study(
        sample, units, names, TRANSFORMS[fields.text("transform")],
        fields.finite("whitening", p, p), fields.finite("x_centres", p, sample.n_strata),
        fields.number("y_centre"), fields.number("y_spread"),
        given.optional("position", given.indices, len(units.weight), len(units.weight)), strata,
        fields.flag("has_heavy_ties"), fields.optional("resolution", fields.number),
        fields.optional("offset", fields.finite, len(sample.y)), fields.flag("ignores_rounding"),
    )  # fmt: skip
    if (own := fields.optional("spells", fields.part)) is None:
        return study
    study = replace(study, spells=_spells_from(own, len(units.weight)))
    return with_points(study) if own.flag("need_points") else study


def _spells_from(fields: Fields, n_joined: int) -> Spells:
    start = fields.finite("start", None)
    stop, event = fields.finite("stop", len(start)), fields.indices("event", len(start), 2)
    joined = fields.indices("joined_into", len(start), n_joined)
    require((start >= 0).all() and (stop > start).all(), "the start-stop rows")
    require(np.bincount(joined, minlength=n_joined).all(), "the start-stop rows")
    return Spells(
        start, stop, event.astype(np.uint8), joined, fields.indices("subject", n_joined, n_joined)
    )
