"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np

Floats: TypeAlias = "np.ndarray[Any, np.dtype[np.floating[Any]]]"
Indices: TypeAlias = "np.ndarray[Any, np.dtype[np.intp]]"
Flags: TypeAlias = "np.ndarray[Any, np.dtype[np.uint8]]"
Mask: TypeAlias = "np.ndarray[Any, np.dtype[np.bool_]]"
Labels: TypeAlias = "np.ndarray[Any, Any]"
Rng: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"
