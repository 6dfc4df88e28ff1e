"""Recurrence and death in the colon cancer trial of Moertel et al. (1990), analysed jointly.

    python examples/colon.py colon.csv

The file is the `colon` table of R's survival package, which may not ship with aftsmooth.
"""

import sys

import pandas as pd

import aftsmooth as aft

if len(sys.argv) != 2:
    sys.exit(__doc__)
colon = pd.read_csv(sys.argv[1])
colon["rx"] = pd.Categorical(colon["rx"], ["Obs", "Lev", "Lev+5FU"])
recurrence, death = (colon[colon["etype"] == code] for code in (1, 2))

both = aft.joint(
    {
        "recurrence": aft.fit("Surv(time, status) ~ rx + node4", recurrence, cluster="id"),
        "death": aft.fit(
            "Surv(time, status) ~ rx + node4 + age", death, cluster="id", estimator="logrank"
        ),
    }
)
print(both.summary(), end="\n\n")
print("No treatment effect on either:", both.test_zero("rx"))
print("The same effect on both:", both.test_equal("rx"))
print("Best common effect of Lev+5FU:", both.common_effect("rx[T.Lev+5FU]"))
