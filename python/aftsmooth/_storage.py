"""Pickling results."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any, NoReturn

from ._errors import InputError

# A pickle names private classes and their fields. When those change, raise this number and make
# `upgraded` convert the older states; tests/stored holds a pickle of each format.
FORMAT = 1


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A stored result's state in the current format."""
    if state["format"] > FORMAT:
        raise InputError("This result was stored by a later aftsmooth. Upgrade to open it.")
    return {name: value for name, value in state.items() if name != "format"}


def _lost_function(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "This needs a function of yours that could not be pickled with the result, such as a "
        "lambda. Define it at the top level of a module, or fit again."
    )


def picklable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, or else a stand-in that explains its loss when it is called."""
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _lost_function
    return function
