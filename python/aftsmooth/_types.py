"""Type aliases, and the mark of a public class."""

from typing import Any, TypeAlias, TypeVar

import numpy as np

# Always float64, but NumPy's stubs lose that in linear algebra.
Floats: TypeAlias = "np.ndarray[Any, np.dtype[Any]]"
Indices: TypeAlias = "np.ndarray[Any, np.dtype[np.intp]]"
Flags: TypeAlias = "np.ndarray[Any, np.dtype[np.uint8]]"
Mask: TypeAlias = "np.ndarray[Any, np.dtype[np.bool_]]"
Labels: TypeAlias = "np.ndarray[Any, Any]"
Rng: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"

_Class = TypeVar("_Class", bound=type)


def public(cls: _Class) -> _Class:
    """Make pickles name the class by its public path, so that its file is free to move."""
    cls.__module__ = "aftsmooth"
    return cls
