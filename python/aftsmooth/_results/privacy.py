"""Notes without the labels of rows and clusters, which are often patients' numbers."""

from __future__ import annotations

import re

# By pattern, since a result from an older file has only the text. Each match runs to the last
# possible end, so that no label can cut it short.
_ROWS = r"(\brows? (\d+(?:, \d+)*)(?: and [\d,]+ more)? \(counting from 0); index (.*)\)"
_CLUSTERS = r"(?<= is decided by )cluster .*(?= alone\.)"
_LABELLED = re.compile(f"{_ROWS}|{_CLUSTERS}", re.DOTALL)


def _unlabelled(found: re.Match[str]) -> str:
    rows, positions, labels = found.groups()
    if rows is None:
        return "single clusters"
    return found[0] if labels == positions else f"{rows})"


def without_labels(note: str) -> str:
    """A row keeps its position in the table."""
    return _LABELLED.sub(_unlabelled, note)
