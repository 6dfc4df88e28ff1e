"""What results say of their fits, whichever variance method is used."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ._study.transforms import Transform
from ._types import Labels


@dataclass(frozen=True)
class Facts:
    title: str
    names: tuple[str, ...]
    lines: Mapping[str, str]
    n_iter: int = 0
    n_obs: int | None = None
    n_events: int | None = None
    n_dropped: int = 0
    trouble: str | None = None
    notes: tuple[str, ...] = ()
    is_narrow: bool = False  # the smoothing, for a small sample


@dataclass(frozen=True)
class AFTFacts:
    transform: Transform
    strata: Labels | None
    shows_score_norm: bool
    shows_intercept: bool
    is_recurrent: bool = False
    has_entries: bool = False


@dataclass(frozen=True)
class JointFacts:
    """By event type."""

    names: Mapping[str, tuple[str, ...]]
    transforms: Mapping[str, str]
