"""The result of checking an AFT fit."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._core.compatibility import public
from ...._core.errors import InputError, listed, unknown
from ...._results.display import Summary, formatted
from ..equation import RankEquation
from .statistic import Test
from .tests import Checks, Shape, TermChecks, missed_form, missed_spread

if TYPE_CHECKING:
    import pandas as pd


_LEVEL = 0.05
_SKEWED = 2  # times as far from the median to the top as to the bottom, where a log may serve
_NO_TEST = Test(statistic=math.nan, df=0, p_value=math.nan)


@public
@dataclass(frozen=True, repr=False, eq=False)
class CheckResult:
    """Score tests of each term's form and spread. A small p-value speaks against the model.

    The form test asks whether a number's effect is a straight line; the spread test, whether a
    term does more than stretch time. A p-value that the sample cannot support is NaN.
    """

    _fit: Any
    _checks: Checks
    _equation: RankEquation

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("check"), (self._fit,)

    @property
    def p_value(self) -> float:
        """The p-value of all the tests together."""
        return self._checks.overall.p_value

    def _tests(self, kind: str) -> list[Test]:
        return [getattr(own, kind) or _NO_TEST for own in self._checks.terms]

    @property
    def _names(self) -> list[str]:
        return [own.term.name for own in self._checks.terms]

    def table(self) -> pd.DataFrame:
        """One row for each term, with a statistic, df and p for its form and for its spread.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        columns = {
            f"{kind}_{heading}": [test[k] for test in self._tests(kind)]
            for kind in ("form", "spread")
            for k, heading in enumerate(("statistic", "df", "p"))
        }
        return pd.DataFrame(columns, index=pd.Index(self._names, name="term"))

    def _checks_of(self, name: str | None, kind: str) -> TermChecks:
        """By default, those of the term that fares worst."""
        tests = self._tests(kind)
        if name is None:
            worst = np.lexsort(([-own.df for own in tests], [own.p_value for own in tests]))[0]
            name = self._names[worst]
        if name not in self._names:
            raise unknown("term", name, self._names)
        return self._checks.terms[self._names.index(name)]

    def _missed(self, name: str | None, kind: str) -> tuple[TermChecks, Shape]:
        own = self._checks_of(name, kind)
        if kind == "spread" and not own.spread.df:
            raise InputError("Strata of two rows cannot show a spread.")
        if kind == "spread":
            return own, missed_spread(self._equation, own.term)
        if own.form is None:
            raise InputError(
                f"{own.term.name!r} has no form to check: it is binary, a factor or a curve."
            )
        return own, missed_form(own)

    def _advice(self) -> list[str]:
        forms, spreads = self._tests("form"), self._tests("spread")
        p_values = [own.p_value for own in forms + spreads if not math.isnan(own.p_value)]
        if not p_values:
            return []
        # Without support from the overall test, one small p-value among many is expected.
        level = _LEVEL if self.p_value < _LEVEL else _LEVEL / len(p_values)
        bent, wider = (
            [
                own
                for own, test in zip(self._checks.terms, tests, strict=True)
                if test.p_value < level
            ]
            for tests in (forms, spreads)
        )
        advice = [
            f"{own.term.name} does not act in a straight line. Try {_mends(own)}." for own in bent
        ]
        if wider:
            advice.append(
                f"{', '.join(own.term.name for own in wider)} may change the spread of lifetimes, "
                "as well as their length. "
                + "A wrong form can look so too: mend it first. " * bool(bent)
                + "Try strata=."
                + " Cut a number into a few groups first."
                * any(not w.term.is_indicator for w in wider)
            )
        if self.p_value < _LEVEL and not advice:
            return ["The model fails as a whole, and no one term stands out. Try interactions."]
        return advice or ["No sign of a fault at the 5% level, allowing for the number of tests."]

    def summary(self) -> Summary:
        """The p-values, and what to try.

        Returns
        -------
        str
            Text, which shows as a table in a notebook.
        """
        overall, notes = self._checks.overall, self._advice()
        pairs = zip(self._names * 2, self._tests("form") + self._tests("spread"), strict=True)
        if names := dict.fromkeys(
            name for name, own in pairs if own.df and math.isnan(own.p_value)
        ):
            notes.append(f"The sample is too small to test {listed(names)}.")
        if self._checks.is_coarse:
            notes.append(
                "Times are coarsely rounded for so large a sample, which alone can make a p-value "
                "small. Judge a fault by its size in the plot."
            )
        verdict = f"{overall.statistic:.1f} on {overall.df} df, p {formatted('p', overall.p_value)}"
        verdict = (
            "the sample is too small for this test" if math.isnan(overall.p_value) else verdict
        )
        columns = {
            f"{kind} p": np.array([test.p_value for test in self._tests(kind)])
            for kind in ("form", "spread")
        }
        facts = {"Overall": verdict}
        return Summary.build("Checks of the AFT model", facts, self._names, columns, notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _mends(checks: TermChecks) -> str:
    name, values = checks.term.name, checks.term.quantiles
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    if len(np.unique(values.round(9))) < 6:
        return f"a factor, C({name})"
    is_skewed = low > 0 and high - middle > _SKEWED * (middle - low)
    return f"log({name}), or " * bool(is_skewed) + f"a spline, ns({name}, df=3)"
