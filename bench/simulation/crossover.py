"""A cancer trial in which control patients may cross to the drug when they progress."""

import numpy as np
import pandas as pd

LOG_TIME_RATIO = 0.4


def trial(n, rng):
    """The sicker progress sooner, die sooner and switch more often. Times are in months."""
    is_treated, sickness = rng.permutation(n) < n // 2, rng.standard_normal(n)
    untreated = 18 * np.exp(-0.5 * sickness) * rng.weibull(2, n)
    progression = untreated * rng.uniform(0.2, 0.7, n)
    does_switch = rng.random(n) < 1 / (1 + np.exp(-0.4 - 1.2 * sickness))
    time_off = np.where(is_treated, 0, np.where(does_switch, progression, untreated))
    life, cutoff = (
        time_off + (untreated - time_off) * np.exp(LOG_TIME_RATIO),
        rng.uniform(30, 48, n),
    )
    months = np.minimum(life, cutoff)
    return pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "arm": np.where(is_treated, "drug", "control"),
            "sicker": (sickness > 0) * 1,
            "months": months,
            "died": (life <= cutoff) * 1,
            "months_on_drug": np.maximum(months - time_off, 0),
            "cutoff": cutoff,
        }
    )


if __name__ == "__main__":  # the table that ships
    print(trial(500, np.random.default_rng(0)).round(2).to_csv(index=False), end="")
