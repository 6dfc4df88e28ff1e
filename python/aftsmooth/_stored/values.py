"""Labels, constants and users' functions, as text, numbers and arrays."""

from __future__ import annotations

import datetime
import decimal
import pickle
import sys
import uuid
from enum import Enum
from typing import Any

import numpy as np

from .._user_code import NOT_PICKLED, NOT_SAVED, Absent

_PLAIN = (type(None), bool, int, float, str)
_COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_BY_TEXT: dict[str, tuple[type, Any]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


class Medium(Enum):
    """What can be done with a user's function."""

    FILE = "nothing"
    PICKLE = "pickling it by name"
    CLOUDPICKLE = "pickling it whole"


def packed(value: Any) -> Any:
    """A tagged form of the value. One of an unknown type can go into a pickle, and no file."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.generic):
        return {"type": "scalar", "value": np.asarray(value)}
    if isinstance(value, np.ndarray):
        if value.dtype.kind != "O":
            return value
        items = [*map(packed, value.ravel().tolist())]
        return {"type": "objects", "value": items, "shape": list(value.shape)}
    if isinstance(value, dict):
        return {"type": "dict", "value": [[packed(k), packed(v)] for k, v in value.items()]}
    for tag, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            return {"type": tag, "value": [*map(packed, value)]}
    for tag, (kind, _) in _BY_TEXT.items():
        if type(value) is kind:
            return {"type": tag, "value": str(value)}
    if isinstance(value, bytes):
        return {"type": "bytes", "value": value.hex()}
    if isinstance(value, range):
        return {"type": "range", "value": [value.start, value.stop, value.step]}
    if type(value) is datetime.timedelta:
        return {"type": "duration", "value": [value.days, value.seconds, value.microseconds]}
    return _packed_from_pandas(value) or {"type": "object", "value": value}


def _packed_from_pandas(value: Any) -> dict[str, Any] | None:
    pd = sys.modules.get("pandas")
    parts: dict[str, Any] = {
        "Interval": lambda v: (v.left, v.right, v.closed),
        "Timestamp": lambda v: (v.isoformat(),),
        "Timedelta": lambda v: (v.to_timedelta64(),),
        "Period": lambda v: (str(v), v.freqstr),
        "Series": lambda v: (np.asarray(v), np.asarray(v.index)),
        "Index": lambda v: (np.asarray(v),),
    }
    for name, split in parts.items() if pd else ():
        if isinstance(value, getattr(pd, name)):
            return {"type": "pandas", "class": name, "value": packed(split(value))}
    return None


def unpacked(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    tag, value = state["type"], state["value"]
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](map(unpacked, value))
    if tag in _BY_TEXT:
        return _BY_TEXT[tag][1](value)
    if tag == "pandas" and state["class"] in [
        "Interval",
        "Timestamp",
        "Timedelta",
        "Period",
        "Series",
        "Index",
    ]:
        import pandas as pd

        return getattr(pd, state["class"])(*unpacked(value))
    readers: dict[str, Any] = {
        "scalar": lambda: value[()],
        "objects": lambda: np.fromiter(map(unpacked, value), object).reshape(state["shape"]),
        "dict": lambda: {unpacked(k): unpacked(v) for k, v in value},
        "bytes": lambda: bytes.fromhex(value),
        "range": lambda: range(*value),
        "duration": lambda: datetime.timedelta(*value),
        "object": lambda: value,
    }
    return readers[tag]()


def packed_code(code: Any, medium: Medium) -> dict[str, Any]:
    if type(code) is np.ufunc and getattr(np, name := code.__name__, None) is code:
        return {"numpy": name}
    if medium is Medium.FILE:
        return {"lost": "file"}
    if isinstance(code, Absent):
        lost = {"lost": "file" if code.reason == NOT_SAVED else "pickle"}
        return lost if code.pickled is None else {"pickled": code.pickled}
    if medium is Medium.CLOUDPICKLE:
        return {"itself": code}
    try:
        # A pickle of its own, so that the result opens even where the function is not defined.
        return {"pickled": pickle.dumps(code)}
    except (pickle.PicklingError, AttributeError, TypeError):
        return {"lost": "pickle"}


def unpacked_code(state: dict[str, Any]) -> Any:
    """JSON has no bytes and no functions, so a file can only name one of NumPy's ufuncs."""
    if isinstance(found := vars(np).get(state.get("numpy", "")), np.ufunc):
        return found
    if isinstance(state.get("pickled"), bytes):
        return Absent(state["pickled"])
    if "itself" in state:
        return state["itself"]
    return Absent(None, NOT_SAVED if state["lost"] == "file" else NOT_PICKLED)
