"""Our figures beside the published ones, as Markdown.

published.csv holds the papers' tables. Figures that are illegible in our copies are left out.
"""

from pathlib import Path

import numpy as np
import pandas as pd

KEYS = ["cell", "method", "coefficient"]
HEADINGS = {"bias": "bias", "se": "SE", "see": "mean SE", "cp": "95% coverage"}
EXTRA_HEADINGS = {"tian": {"cp90": "90% coverage"}, "wang-zhao-fu-1": {"re": "RE"}}


def with_published(study, ours, n_samples):
    """Adds the papers' columns, and `is_off`: coverage out of range and unlike the paper's."""
    published = pd.read_csv(Path(__file__).with_name("published.csv"))
    table = ours.merge(
        published[published["study"] == study], "left", KEYS, suffixes=("", "_paper")
    )
    low, high = (0.92, 0.98) if study == "rounding" else (0.93, 0.97)
    cp, paper = table["cp"], table["cp_paper"]
    error = np.sqrt(paper * (1 - paper) / n_samples)
    is_fine = cp.isna() | cp.between(low, high) | ((cp - paper).abs() <= 2 * error)
    return table.assign(is_off=~is_fine)


def _pair(row, column):
    ours, paper = (
        "" if pd.isna(value) else f"{value:.{0 if column == 'failed' else 3}f}"
        for value in (row[column], row[f"{column}_paper"])
    )
    text = f"{ours} ({paper})" if paper else ours
    return f"**{text}**" if column == "cp" and row["is_off"] else text


def markdown(study, table):
    headings = HEADINGS | EXTRA_HEADINGS.get(study, {}) | {"failed": "warned"}
    lines = [[*KEYS, *headings.values()], ["---"] * (len(KEYS) + len(headings))]
    lines += [[*row[KEYS], *(_pair(row, key) for key in headings)] for _, row in table.iterrows()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
