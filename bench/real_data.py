"""The real data sets of SurvSet (Drysdale 2022), in a form that Cox's model and ours accept."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from SurvSet.data import SurvLoader

WIDEST = 200  # columns; wider sets are for the lasso
OUTCOMES_IN_DISGUISE = ["fac_chapter"]  # flchain's cause of death


@dataclass(frozen=True)
class RealData:
    name: str
    table: pd.DataFrame  # with the factors as they came
    X: np.ndarray

    @property
    def is_start_stop(self):
        return "time2" in self.table

    @property
    def terms(self):
        return [name for name in self.table if name.startswith(("num_", "fac_"))]

    def column(self, name):
        return self.table[name].to_numpy(float)


def _with_events_at_every_level(table, factors):
    while True:
        is_kept = np.ones(len(table), bool)
        for factor in factors:
            is_kept &= table[factor].isin(table.loc[table.event == 1, factor])
        if is_kept.all():
            return table
        table = table[is_kept]


def _independent_columns(X):
    """Those that are not combinations of earlier ones and a constant."""
    basis, kept = np.full((len(X), 1), len(X) ** -0.5), []
    for k, column in enumerate((X - X.mean(axis=0)).T):
        rest = column - basis @ (basis.T @ column)
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(column):
            basis, kept = np.c_[basis, rest / np.linalg.norm(rest)], [*kept, k]
    return kept


def _prepared(name, table):
    table = table.drop(columns=OUTCOMES_IN_DISGUISE, errors="ignore")
    numbers = [own for own in table if own.startswith("num_")]
    factors = [own for own in table if own.startswith("fac_")]
    table = table.astype(dict.fromkeys(numbers, float))
    table = table.fillna(table[numbers].median()).assign(event=(table.event == 1).astype(int))
    table = table[table.time2 > table.time] if "time2" in table else table[table.time > 0]
    table = _with_events_at_every_level(table, factors).reset_index(drop=True)
    for factor in factors:
        table[factor] = table[factor].astype(str).astype("category")
    X = pd.get_dummies(table[numbers + factors], drop_first=True).to_numpy(float)
    is_fittable = table.event.sum() > X.shape[1] + 1
    kept = _independent_columns(X[table.event == 1])
    return RealData(name, table, np.ascontiguousarray(X[:, kept])) if is_fittable else None


def real_data(names=None):
    """Numeric gaps are filled with the median. Sets with more columns than events are left out."""
    loader = SurvLoader()
    about = loader.df_ds
    for name in names or about.ds[about.n_num + about.n_ohe <= WIDEST]:
        if data := _prepared(name, loader.load_dataset(name)["df"]):
            yield data
