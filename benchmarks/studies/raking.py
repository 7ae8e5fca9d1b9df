"""Generalised raking, the usual estimator when a covariate is known only on a second phase.

`python -m benchmarks.studies.raking` checks it against R's `survey`, which must be installed.
"""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..populations import solve_glm

IN_R = """
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
design <- twophase(list(~1, ~1), strata = list(NULL, ~stratum), subset = ~(read == 1), data = rows)
raked <- calibrate(design, ~ h0 + h1 + h2, phase = 2, calfun = "raking", epsilon = 1e-12)
cat(format(coef(svyglm(y ~ a + age, raked, family = quasibinomial())), digits = 12))
"""


def raked_weights(auxiliary: Any, labeled: Any, chance: Any) -> Any:
    """The weights nearest to 1/π with which the labeled rows match all rows' totals."""
    spread = auxiliary.std(axis=0)
    h = np.column_stack([np.ones(len(auxiliary)), auxiliary[:, spread > 0] / spread[spread > 0]])
    own, target, start = h[labeled], h.mean(axis=0), 1 / chance[labeled] / len(h)

    def weights(multipliers: Any) -> Any:
        return start * np.exp(np.minimum(own @ multipliers, 50))

    found = optimize.minimize(
        lambda m: weights(m).sum() - target @ m,
        np.zeros(h.shape[1]),
        jac=lambda m: weights(m) @ own - target,
        hess=lambda m: (own.T * weights(m)) @ own,
        method="trust-exact",
        options={"gtol": 1e-10, "maxiter": 50},
    )
    # Where no weights can match, as with a code that no labeled row has, the plain ones stand.
    return len(h) * (weights(found.x) if np.abs(found.jac).max() < 1e-6 else start)


def raked_terms(influence: Any, auxiliary: Any, labeled: Any, weights: Any) -> Any:
    """Every row's share of a raked fit's error, whose squares add up to its variance.

    `influence` is the labeled rows'. Raking leaves of it only what the auxiliaries cannot predict.
    """
    h, root = np.column_stack([np.ones(len(auxiliary)), auxiliary]), np.sqrt(weights)[:, None]
    terms = h @ np.linalg.lstsq(h[labeled] * root, influence * root, rcond=None)[0]
    terms[labeled] += weights[:, None] * (influence - terms[labeled])
    return terms


def main() -> None:
    rng, size = np.random.default_rng(0), 4000
    age, a = rng.normal(size=size), 1 * (rng.random(size) < 0.3)
    y = rng.binomial(1, special.expit(-1.5 + a + 0.5 * age))
    coded = a ^ (rng.random(size) < 0.1)
    naive = np.column_stack([np.ones(size), coded, age])
    h = naive * (y - special.expit(naive @ solve_glm("binomial", naive, y)))[:, None]
    rows = pd.DataFrame({"y": y, "a": a, "age": age, "stratum": 2 * y + coded})
    rows[["h0", "h1", "h2"]], rows["read"] = h, 1 * (rows.groupby("stratum").cumcount() < 100)
    read, chance = rows["read"].to_numpy(bool), rows.groupby("stratum")["read"].transform("mean")
    x = np.column_stack([np.ones(size), a, age])[read]
    ours = solve_glm("binomial", x, y[read], raked_weights(h, read, chance.to_numpy()))
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(table := Path(folder) / "rows.csv", index=False)
        (script := Path(folder) / "rake.R").write_text(IN_R)
        printed = subprocess.run(
            ["Rscript", script, table], stdout=subprocess.PIPE, check=True
        ).stdout
    theirs = np.array(printed.split(), float)
    print(f"ours {ours}\nsurvey {theirs}\nlargest difference {np.abs(ours - theirs).max():.1e}")


if __name__ == "__main__":
    main()
