"""Our figures beside the published ones.

published.csv holds the tables of the studies that we repeat, less any illegible figures.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DATA_FILE = Path(__file__).parents[2] / "docs" / "validation.csv"
KEYS = ["study", "cell", "method", "coefficient"]
_RANGES = {"few-units": (0.91, 0.985)}
_PAPERS = ("jin", "zeng", "wang", "tian", "johnson")


def is_for_comparison(table):
    return table["method"].str.contains("uncorrected$|^nearest$|^midpoints$")


def with_published(study, ours, n_samples):
    """Adds the published columns, and `is_off`: coverage out of range and unlike that one."""
    published = pd.read_csv(Path(__file__).with_name("published.csv"))
    ours = ours.assign(study=study, samples=n_samples)
    table = ours.merge(published, "left", KEYS, suffixes=("", "_paper"))
    low, high = _RANGES.get(study, (0.93, 0.97) if study.startswith(_PAPERS) else (0.92, 0.98))
    cp, paper = table["cp"], table["cp_paper"]
    error = np.sqrt(paper * (1 - paper) / n_samples)
    is_fine = cp.isna() | cp.between(low, high) | ((cp - paper).abs() <= 2 * error)
    is_fine |= is_for_comparison(table)
    return table[[*KEYS, *table.columns.drop(KEYS)]].assign(is_off=~is_fine)


def digest(table):
    """One study's range of coverage, and every figure that is off."""
    cp, off = table["cp"].dropna(), table[table["is_off"]]
    heading = (
        f"{table['study'].iloc[0]}: {len(cp)} coverage figures from {cp.min():.3f} to "
        f"{cp.max():.3f}, of which {len(off)} are off"
    )
    shown = off[[*KEYS[1:], "bias", "se", "see", "cp", "cp_paper"]]
    return f"{heading}\n{shown.to_string(index=False)}" if len(off) else heading


def store(table, path):
    """Put a study's rows in the data file, in place of those that it had."""
    if path.exists():
        others = pd.read_csv(path)
        table = pd.concat([others[~others["study"].isin(table["study"])], table])
    table.sort_values("study", kind="stable").to_csv(path, index=False, float_format="%.4g")
