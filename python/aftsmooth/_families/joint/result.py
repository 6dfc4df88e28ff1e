"""Inference across event types."""

from __future__ import annotations

from dataclasses import dataclass

from ..._core.compatibility import public
from ..._core.state import Fields, require
from ..._estimation.regression import Regression
from ..._results.event_types import EventTypesResult
from .. import result_class
from .equation import JointEquation


@public
@dataclass(frozen=True, repr=False, eq=False)
class JointResult(EventTypesResult):
    """Several fits with one covariance. Coefficients are named `"event type:name"`."""

    _KIND = "joint"

    @classmethod
    def _equation_from(cls, fields: Fields) -> JointEquation:
        parts = [
            result_class(own.text("kind"))._equation_from(own) for own in fields.parts("parts")
        ]
        require(all(isinstance(part, Regression) for part in parts), "the kind of a part")
        return JointEquation(dict(zip(fields.texts("event_types"), parts, strict=True)))
