"""Reading a state with checks, since the kernels trust every shape and index."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._types import Floats, Indices
from .values import unpacked

T = TypeVar("T")


def require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} is not as it must be")


class Fields:
    """One node of a state. A length of None in a shape allows any."""

    def __init__(self, state: Any) -> None:
        require(isinstance(state, dict), "a part")
        self.state = state

    def _of_type(self, name: str, *types: type) -> Any:
        require(isinstance(self.state[name], types), repr(name))
        return self.state[name]

    def optional(self, name: str, read: Callable[..., T], *arguments: Any) -> T | None:
        return None if self.state.get(name) is None else read(name, *arguments)

    def part(self, name: str) -> Fields:
        return Fields(self.state[name])

    def parts(self, name: str) -> list[Fields]:
        return [Fields(item) for item in self._of_type(name, list)]

    def text(self, name: str) -> str:
        return str(self._of_type(name, str))

    def texts(self, name: str) -> tuple[str, ...]:
        require(all(isinstance(item, str) for item in self._of_type(name, list)), repr(name))
        return tuple(self.state[name])

    def flag(self, name: str) -> bool:
        return bool(self._of_type(name, bool))

    def count(self, name: str) -> int:
        require(0 <= self._of_type(name, int) < 2**63, repr(name))
        return int(self.state[name])

    def number(self, name: str) -> float:
        return float(self._of_type(name, int, float))

    def value(self, name: str, *types: type) -> Any:
        value = unpacked(self.state[name])
        require(isinstance(value, types or object), repr(name))
        return value

    def _array(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> np.ndarray:
        array = self._of_type(name, np.ndarray)
        fits = array.ndim == len(shape) and array.dtype.kind in kinds
        require(
            fits and all(k in (None, m) for k, m in zip(shape, array.shape, strict=True)),
            repr(name),
        )
        return np.asarray(array)

    def floats(self, name: str, *shape: int | None) -> Floats:
        return np.ascontiguousarray(self._array(name, "f", shape), float)

    def finite(self, name: str, *shape: int | None) -> Floats:
        array = self.floats(name, *shape)
        require(np.isfinite(array).all(), repr(name))
        return array

    def indices(self, name: str, length: int | None, below: int) -> Indices:
        array = self._array(name, "iu", (length,))
        require(len(array) == 0 or (array.min() >= 0 and array.max() < below), repr(name))
        return np.ascontiguousarray(array, np.intp)

    def labels(self, name: str) -> np.ndarray:
        labels = self.value(name, np.ndarray)
        require(labels.ndim == 1 and len(labels), repr(name))
        return np.asarray(labels)
