"""Pickling results that hold a user's function."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any, NoReturn

from ._errors import InputError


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
