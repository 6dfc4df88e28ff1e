"""What all results do alike: they never change, show a summary, and can be stored."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._errors import InputError
from .._facts import Facts
from .._stored import archive, format_1
from .._stored import results as stored
from .._stored.values import Medium
from .._types import Floats
from .summary import Summary


def frozen(array: Floats) -> Floats:
    view = array.view()
    view.flags.writeable = False
    return view


def _pickling_medium() -> Medium:
    """joblib and Dask pickle through cloudpickle, which can keep a lambda."""
    caller = sys._getframe(2).f_globals.get("__name__", "")
    return Medium.CLOUDPICKLE if "cloudpickle" in caller else Medium.PICKLE


@dataclass(frozen=True, repr=False, eq=False)
class Record:
    _facts: Facts

    _KIND: ClassVar[str]  # in stored results

    def _contents(self, *, data: bool) -> dict[str, Any]:
        return {own.name[1:]: getattr(self, own.name) for own in fields(self)}

    def _take(self, contents: Mapping[str, Any]) -> Self:
        vars(self).update({f"_{name}": value for name, value in contents.items()})
        return self

    def __getstate__(self) -> dict[str, Any]:
        return stored.state_of(self._KIND, self._contents(data=True), _pickling_medium())

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_first = state.get("format") == 1
        self._take(format_1.contents_of(state) if is_first else stored.contents_of(state)[1])

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: Any) -> Self:
        return replace(self)  # nothing in it can change

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the result to a file that `aftsmooth.load` opens, in this and later releases.

        `data=False` leaves out every row's covariates and labels. Summaries, tests and predictions
        still work; residuals and other variance methods do not. Functions of yours are not saved.
        """
        if not isinstance(data, bool | np.bool_):
            raise InputError(f"data must be True or False, not {type(data).__name__}.")
        archive.write(stored.state_of(self._KIND, self._contents(data=data), Medium.FILE), path)

    @property
    def names(self) -> tuple[str, ...]:
        return self._facts.names

    @property
    def n_iter(self) -> int:
        return self._facts.n_iter

    @property
    def n_obs(self) -> int | None:
        """The rows used, counts included. None for `infer`, which does not see the data."""
        return self._facts.n_obs

    @property
    def n_events(self) -> int | None:
        return self._facts.n_events

    @property
    def n_dropped(self) -> int:
        """The rows dropped for missing values."""
        return self._facts.n_dropped

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def without_data(purpose: str) -> InputError:
    return InputError(
        f"This result was saved with data=False, and {purpose} needs the data. Fit again, or save "
        "it with its data."
    )
