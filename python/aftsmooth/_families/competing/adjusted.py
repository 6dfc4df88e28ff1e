"""Cumulative incidences averaged over a population."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from ..._core.compatibility import public
from ..._core.state import Fields, Medium, packed, require
from ..._core.types import Floats
from ..._prediction.averages import Average
from ..._results.adjusted import Averages
from .causes import position_of
from .incidence import Hazards, Incidences, Target, thinned

if TYPE_CHECKING:
    import pandas as pd


@public
@dataclass(frozen=True, repr=False, eq=False)
class AdjustedIncidences(Averages):
    """Cumulative incidences averaged over a population. `CompetingResult.adjusted` makes them.

    `survival` and `rmst` are for the time until a failure from any cause.
    """

    _causes: tuple[Any, ...]

    _KIND = "adjusted incidences"

    def _state(self, medium: Medium, *, data: bool) -> dict[str, Any]:
        return super()._state(medium, data=data) | {"causes": packed(self._causes)}

    @classmethod
    def _fields_from(cls, fields: Fields) -> dict[str, Any]:
        found, causes = super()._fields_from(fields), fields.value("causes", tuple)
        require(len(causes) == len(found["_fits"]), "the causes")
        return found | {"_causes": causes}

    @cached_property
    def _incidences(self) -> list[Incidences]:
        curves = [[*map(thinned, fit._unrounded_curves)] for fit in self._fits]
        hazards = Hazards(curves, self._fits[0]._transform, self._influences[0].n_threads)
        return [
            Incidences(hazards, self._influences, own, self._arms.start) for own in self._arms.rows
        ]

    def _average(self, target: Target, setting: int, times: Floats) -> Average:
        return self._incidences[setting].average(times, target, self._arms.population.weight)

    def _survival(self, setting: int, times: Floats) -> Average:
        return self._average(Target(None), setting, times)

    def _restricted_mean(self, setting: int, horizons: Floats) -> Average:
        return self._average(Target(None, is_area=True), setting, horizons)

    def incidence(
        self, times: Any, cause: Any, contrast: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The share of the population that has failed from one cause by each time.

        Parameters
        ----------
        times : float or array
            In the units of the fitted times.
        cause
            One of the fit's `causes`.
        contrast : {None, "difference", "ratio"}
            Compare each later value with the first.
        level : float
            Of the limits, which hold at each time on its own.

        Returns
        -------
        pandas.DataFrame
            As `survival` gives it.
        """
        k = position_of(cause, self._causes)
        of = partial(self._average, Target(k))
        return self._table(of, self._times(times, "times"), contrast, level, "incidence", k)
