"""The state of what turns new data into a fit's columns."""

from __future__ import annotations

from typing import Any

from .._input.aliases import Aliases
from .._input.checked import Encoder
from .._input.matrix import MatrixEncoder
from .._input.new_rows import Reader
from .fields import Fields, require
from .values import Medium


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
    from .formula import formula_state  # which loads pandas and formulaic

    return state | {"formula": formula_state(encoder, medium, data=data)}  # type: ignore[arg-type]


def reader_from(fields: Fields, names: tuple[str, ...]) -> Reader:
    encoder: Encoder
    if "formula" in fields.state:
        from .formula import formula_from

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
        aliases = Aliases(used, own.texts("others"), own.floats("ties", None, width + 1))
    require(width == len(names) + len(aliases.names if aliases else ()), "the number of columns")
    return Reader(encoder, names, aliases, fields.flag("has_array_offset"))
