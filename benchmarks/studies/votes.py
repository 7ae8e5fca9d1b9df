"""The share of three reviewers who said yes, as the outcome of `fit` and of `mean`.

Each adult in NHANES is given three simulated votes. A reviewer says yes for 85% of those with a
high HbA1c, and for 4% of the others. A draw takes a cohort from that table with replacement, and
reviews charts at random, or equally among those who were and were not told of diabetes. The truth
is the whole table's logistic regression of the shares, and its mean shares.
"""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sas_glm as sas

from ..runner import Draws, arguments, mean_with_error, publish, run

PAGE = Path(__file__).with_suffix(".md")
MODEL = "share ~ age + bmi + sex"
COHORT, LABELS = 3000, (50, 200)
REVIEWS = {"Random": None, "Stratified": "told_diabetes"}


@cache
def table() -> pd.DataFrame:
    columns = ["high_hba1c", "age", "bmi", "sex", "told_diabetes"]
    rows = sas.datasets.load_nhanes()[columns].dropna()
    votes = np.random.default_rng(0).binomial(3, np.where(rows["high_hba1c"], 0.85, 0.04))
    return rows.assign(share=votes / 3)


def draw(labels: int, by: str | None, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, labels])
    cohort = table().sample(COHORT, replace=True, random_state=rng, ignore_index=True)
    wave = sas.draw_labels(cohort, labels, by=by, random_state=rng)
    frames = wave.selected, wave.unlabeled.drop(columns="share")
    options = {"family": "binomial", "label_prob": "label_prob"}
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    means = sas.mean("share ~ sex | told_diabetes + age", *frames, **options)[columns]
    try:
        fit = sas.fit(f"{MODEL} | told_diabetes", *frames, **options).tidy()
    except sas.SASError:  # Fifty random charts can hold too few votes of yes.
        return {"fit": np.full((4, 4), np.nan), "mean": means}
    return {"fit": fit.loc[truth()["fit"].index, columns], "mean": means}


@cache
def truth() -> dict[str, pd.Series]:
    shares = table()["share"]
    means = pd.concat([pd.Series({"All": shares.mean()}), shares.groupby(table()["sex"]).mean()])
    return {
        "fit": smf.glm(MODEL, table(), family=sm.families.Binomial()).fit().params,
        "mean": means,
    }


def figures(draws: Draws, call: str) -> list[Any]:
    found, wanted = draws[call], truth()[call].to_numpy()
    estimate, se, lower, upper = found[np.isfinite(found).all(axis=(1, 2))].transpose(2, 0, 1)
    covered = (lower <= wanted) & (wanted <= upper)
    ratio = np.sqrt(np.mean(se**2, axis=0) / np.mean((estimate - wanted) ** 2, axis=0))
    lowest = covered.mean(axis=0).min()
    return [len(covered), mean_with_error(covered), lowest, f"{ratio.mean():.2f}"]


def main() -> None:
    args, rows = arguments(__doc__, draws=300).parse_args(), []
    for labels in LABELS:
        for review, by in REVIEWS.items():
            draws = run(
                f"votes {review} {labels}", partial(draw, labels, by), args.draws, args.only
            )
            if draws:
                rows += [[f"`{call}`", review, labels, *figures(draws, call)] for call in truth()]
    header = ["Call", "Review", "Charts", "Draws", "Coverage", "Lowest", "SE over error"]
    publish(PAGE, "votes", header, sorted(rows), keys=3)


if __name__ == "__main__":
    main()
