"""Users' functions in stored results. One that cannot be had is an error only when it is needed."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ._errors import InputError

NOT_PICKLED = (
    "could not be pickled with the result, such as a lambda. Define it at the top level of a "
    "module, or fit again"
)
NOT_SAVED = "save does not store. Fit again, or keep the result with pickle instead"


@dataclass(frozen=True)
class Absent:
    """Stands for a function: its pickle, which is opened on first use, or why it was lost."""

    pickled: bytes | None
    reason: str = NOT_PICKLED

    @cached_property
    def value(self) -> Any:
        if self.pickled is None:
            raise InputError(f"This needs a function of yours that {self.reason}.")
        try:
            return pickle.loads(self.pickled)
        except (AttributeError, ImportError) as error:
            raise InputError(
                f"This needs a function of yours that is not defined here ({error}). Define it "
                "as it was, or fit again."
            ) from error

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.value(*arguments, **keywords)


def revived(code: Any) -> Any:
    return code.value if isinstance(code, Absent) else code
