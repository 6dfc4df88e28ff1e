"""The state of a fitted formula: its texts, its levels and its transforms' numbers."""

from __future__ import annotations

from typing import Any

from ..._core.state import Fields, Medium, packed, packed_code, require, unpacked_code
from .coding import Part, Product
from .encoder import FormulaEncoder
from .memory import Memory, Module
from .quoting import as_code, as_written
from .variables import Variable


def _code_of(text: str) -> str:
    return "~".join(as_code(text))


def formula_state(encoder: FormulaEncoder, medium: Medium, *, data: bool) -> dict[str, Any]:
    memory, positions = encoder.memory, {name: k for k, name in enumerate(encoder.codes)}
    outside = memory.outside if data else set()
    constants = {
        k: v for k, v in memory.constants.items() if k in outside or k not in memory.outside
    }
    modules = {name: own.name for name, own in memory.code.items() if isinstance(own, Module)}
    return {
        "factors": [
            {"name": name, "text": as_written(code), "levels": packed(encoder.levels.get(name))}
            for name, code in encoder.codes.items()
        ],
        "products": [
            {"scale": float(scale), "parts": [[positions[name], own] for name, own in parts]}
            for parts, scale in encoder.products
        ],
        "n_columns": encoder.n_columns,
        "offsets": [*map(as_written, encoder.offsets)],
        "strata": [*map(as_written, encoder.strata_codes)],
        "variables": [
            {"name": name, "kind": kind, "levels": packed(levels), "is_ordered": is_ordered}
            for name, (kind, levels, is_ordered) in memory.variables.items()
        ],
        "constants": packed(constants),
        "outside": sorted(outside),
        "transforms": packed(memory.states),
        "modules": packed(modules),
        "functions": [
            {"name": name, **packed_code(own, medium)}
            for name, own in memory.code.items()
            if name not in modules
        ],
        "collective": [*map(as_written, encoder.collective)],
        "outcomes": packed({role: as_written(own) for role, own in encoder.outcome_codes.items()}),
        "fitted_table": encoder.fitted_table if outside == memory.outside else None,
    }


def formula_from(fields: Fields) -> FormulaEncoder:
    variables = {
        own.text("name"): Variable(
            kind=own.text("kind"),
            levels=own.value("levels", tuple),
            is_ordered=own.boolean("is_ordered"),
        )
        for own in fields.parts("variables")
    }
    code = {own.text("name"): unpacked_code(own.state) for own in fields.parts("functions")}
    code |= {name: Module(module) for name, module in fields.value("modules", dict).items()}
    constants, states = fields.value("constants", dict), fields.value("transforms", dict)
    memory = Memory(
        variables=variables,
        constants=constants,
        states=states,
        code=code,
        outside=set(fields.texts("outside")),
    )
    factors = {own.text("name"): own for own in fields.parts("factors")}
    names = list(factors)
    products = tuple(
        Product(
            tuple(Part(names[k], bool(flag)) for k, flag in own.state["parts"]), own.number("scale")
        )
        for own in fields.parts("products")
    )
    require(all(product.parts for product in products), "a term")
    offsets, strata, collective = (
        tuple(map(_code_of, fields.texts(key))) for key in ("offsets", "strata", "collective")
    )
    return FormulaEncoder(
        codes={name: _code_of(own.text("text")) for name, own in factors.items()},
        levels={
            name: own.value("levels", tuple) for name, own in factors.items() if own.state["levels"]
        },
        products=products,
        n_columns=fields.count("n_columns"),
        offsets=offsets,
        strata_codes=strata,
        memory=memory,
        collective=collective,
        fitted_table=fields.optional("fitted_table", fields.text),
        outcome_codes={
            role: _code_of(text) for role, text in fields.value("outcomes", dict).items()
        },
    )
