"""The state of what a result says of its fit."""

from __future__ import annotations

from typing import Any

from .._facts import AFTFacts, Facts
from .._study.transforms import TRANSFORMS
from .fields import Fields
from .values import packed

_FLAGS = "shows_score_norm", "shows_intercept", "is_recurrent", "has_entries"


def facts_state(facts: Facts) -> dict[str, Any]:
    counts = {name: getattr(facts, name) for name in ("n_iter", "n_obs", "n_events", "n_dropped")}
    return {
        "title": facts.title,
        "coefficients": list(facts.names),
        "headings": list(facts.lines),
        "lines": list(facts.lines.values()),
        **{name: None if count is None else int(count) for name, count in counts.items()},
        "trouble": facts.trouble,
        "notes": list(facts.notes),
        "is_narrow": facts.is_narrow,
    }


def facts_from(fields: Fields) -> Facts:
    return Facts(
        fields.text("title"), fields.texts("coefficients"),
        dict(zip(fields.texts("headings"), fields.texts("lines"), strict=True)),
        fields.count("n_iter"), fields.optional("n_obs", fields.count),
        fields.optional("n_events", fields.count), fields.count("n_dropped"),
        fields.optional("trouble", fields.text), fields.texts("notes"), fields.flag("is_narrow"),
    )  # fmt: skip


def about_state(about: AFTFacts) -> dict[str, Any]:
    flags = {name: bool(getattr(about, name)) for name in _FLAGS}
    return {"transform": about.transform.name, "strata": packed(about.strata), **flags}


def about_from(fields: Fields) -> AFTFacts:
    strata = fields.optional("strata", fields.labels)
    return AFTFacts(TRANSFORMS[fields.text("transform")], strata, *map(fields.flag, _FLAGS))
