"""The memory that a rank fit needs at its peak, which is checked before the search begins.

The figures are measured ones, rounded up. They count the given table, and are in doubles.
"""

from __future__ import annotations

from ..._core.machine import require_memory
from ..._design.design import FEWER_COLUMNS, Design
from ..._design.points import spells_in

_SQUARES = 40  # matrices of p by p
_HEAVY_ROWS_A_COLUMN = 200  # at most, since the leverages sum to p


def require_room(design: Design, *, is_on_lattice: bool) -> None:
    """Refuse a fit that the machine cannot hold."""
    spells = spells_in(design)
    p, n = spells.sample.x.shape
    given = max(n, len(design.by_row.units.weight))
    if is_on_lattice:
        # The table, its whitened copy, and the movers of a history; the rest is for heavy units.
        copies = 2 if spells.history is None else 3 if spells.history.order is None else 7
        heavy = n if design.by_row.units.cluster is not None else min(n, _HEAVY_ROWS_A_COLUMN * p)
        numbers = given * (copies * p + (20 if design.has_entries else 12)) + 3 * heavy * p
    elif design.has_entries:  # each row is two points, and a history doubles their columns
        numbers = n * ((11 if spells.history is None else 22) * p + 40)
    else:
        numbers = given * (2 * p + 8) + n * (5 * p + 8)
    remedy = FEWER_COLUMNS
    if not is_on_lattice:
        remedy += " With many events, the default options need several times less."
    require_memory(numbers + _SQUARES * p * p, f"A fit to {given:,} rows and {p:,} columns", remedy)
