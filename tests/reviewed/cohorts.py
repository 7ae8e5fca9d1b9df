"""A cohort whose exposures are known only from its charts."""

import numpy as np
import pandas as pd
from scipy import special


def exposed_cohort(size=3000, seed=0, family="binomial"):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.normal(size=size), "fold": np.arange(size) % 4})
    rows["smoker"] = 1.0 * (rng.random(size) < special.expit(-0.8 + 0.5 * rows["age"]))
    rows["bmi"] = np.exp(rng.normal(3.3 + 0.03 * rows["age"], 0.15))
    rows["stage"] = rng.choice(["early", "late", "mid"], size, p=[0.5, 0.2, 0.3]).astype(object)
    rank = rows["stage"].map({"early": 0, "mid": 1, "late": 2}).astype(float)
    eta = -1 + 0.4 * rows["age"] + rows["smoker"] + 0.05 * (rows["bmi"] - 27) + 0.3 * rank
    if family == "binomial":
        rows["y"] = 1.0 * (rng.random(size) < special.expit(eta))
    else:
        rows["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    return rows.assign(
        coded=1.0 * ((rows["smoker"] == 1) ^ (rng.random(size) < 0.12)),
        reported=rows["bmi"] + rng.normal(0, 2, size),
        staged=rank + rng.normal(0, 0.5, size),
        billed=rows["y"] + rng.normal(0, 0.5, size),
    )


def review(rows, columns, size=500):
    return rows[:size], rows[size:].drop(columns=columns)
