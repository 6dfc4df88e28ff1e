"""Opening a saved result."""

from __future__ import annotations

import os
from typing import Any

from ._results.aft import AFTResult
from ._results.joint import JointResult
from ._results.path import PathResult
from ._results.quantile import QuantileResult
from ._results.result import Result
from ._stored import archive
from ._stored.results import contents_of

_CLASSES: dict[str, Any] = {
    own._KIND: own for own in (Result, AFTResult, QuantileResult, JointResult, PathResult)
}


def load(path: str | os.PathLike[str]) -> Result | PathResult:
    """Open a result that `save` wrote.

    Nothing is unpickled or evaluated here. Predicting from a formula does evaluate that formula
    as Python, so predict only from files that you trust.
    """
    kind, contents = contents_of(archive.read(path))
    return object.__new__(_CLASSES[kind])._take(contents)
