"""Notes without the rows and clusters that they name, whose labels are often patients' numbers."""

from __future__ import annotations

import re

# By pattern, since a result from an older file has only the text. Each match runs to the last
# possible end, so that no label can cut it short.
_ROWS = r"\brows? [\d, ]+(?:and [\d,]+ more )?\(counting from 0.*\)"
_CLUSTERS = r"(?<= is decided by )cluster .*(?= alone\.)"
_NAMED = re.compile(f"({_ROWS})|{_CLUSTERS}", re.DOTALL)


def without_labels(note: str) -> str:
    return _NAMED.sub(lambda found: "some rows" if found[1] else "single clusters", note)
