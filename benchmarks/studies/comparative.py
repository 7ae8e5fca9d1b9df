"""The steps of a comparative study, and the shortcuts that bias one.

A draw takes 5,000 patients from one simulated population, and reviews 400 charts for the outcome.
The truth is the same analysis of the whole population, with nothing missing or miscoded.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from ..populations import solve_glm
from ..runner import arguments, mean_with_error, publish, run
from . import hazards
from .any_analysis import columns, logistic

PAGE = Path(__file__).with_suffix(".md")
CODE, CHANCES = "coded + to_code + followed", {"label_prob": "label_prob"}
INTERVAL = ["estimate", "ci_lower", "ci_upper"]


@cache
def population(found: tuple[float, float] = (0.85, 0.85)) -> pd.DataFrame:
    """The drug's hazard ratio is 0.7. `found` is the code's sensitivity without it and with it."""
    rng, size = np.random.default_rng(5), hazards.POPULATION
    age, lab = rng.normal(size=(2, size))
    drug = rng.binomial(1, special.expit(0.5 * age + 0.7 * lab))
    onset = rng.exponential(size=size) / (0.04 * 0.7**drug * np.exp(0.4 * age + 0.5 * lab))
    followed = rng.uniform(1, 10, size)
    rows = pd.DataFrame({"drug": drug, "age": age, "lab": lab, "followed": followed})
    rows = rows.assign(time=np.minimum(onset, followed), event=1 * (onset < followed))
    rows["male"] = rng.binomial(1, 0.5, size)
    return hazards.with_code(rows, np.take(found, drug), 0.05, rng)


def review(rows: pd.DataFrame, seed: int, charts: Any = 400) -> tuple[pd.DataFrame, pd.DataFrame]:
    wave = sas.draw_labels(rows, charts, by="coded", random_state=seed)
    return wave.selected, wave.unlabeled.drop(columns=["time", "event"], errors="ignore")


def with_propensity_weights(rows: pd.DataFrame) -> pd.DataFrame:
    score = logistic(columns(rows, "age", "lab"), rows["drug"].to_numpy(), np.ones(len(rows)))
    return rows.assign(weight=np.where(rows["drug"], 1 / score, 1 / (1 - score)))


def weighted_cox(terms: str, rows: pd.DataFrame, seed: int) -> pd.Series:
    """The last term's hazard ratio."""
    formula = f"Surv(time, event) ~ {terms} | {CODE} + age + lab"
    tables = review(with_propensity_weights(rows), seed)
    res = sas.fit(formula, *tables, family="cox", weights="weight", **CHANCES)
    return res.tidy(exponentiate=True).iloc[-1]


def risk_difference(rows: pd.DataFrame, seed: int) -> pd.Series:
    formula = f"Surv(time, event) ~ drug | {CODE} + age + lab"
    tables = review(with_propensity_weights(rows), seed)
    return sas.incidence(formula, *tables, times=5, weights="weight", **CHANCES).differences.iloc[0]


def late_over_early(rows: pd.DataFrame, weights: Any) -> float:
    """The log of the rate ratio after three years, over that before."""
    (time, event, drug), weight = columns(rows, "time", "event", "drug"), np.asarray(weights)
    by_arm = np.array([weight * (1 - drug), weight * drug])
    early = by_arm @ (event * (time <= 3)) / (by_arm @ np.minimum(time, 3))
    late = by_arm @ (event * (time > 3)) / (by_arm @ np.maximum(time - 3, 0))
    return np.log(late[1] / late[0]) - np.log(early[1] / early[0])


def by_period(rows: pd.DataFrame, seed: int) -> pd.Series:
    formula = f"Surv(time, event) ~ drug + {CODE} + age + lab"
    tables = review(with_propensity_weights(rows), seed)
    found = sas.estimate(late_over_early, formula, *tables, weights="weight", **CHANCES)
    return found.tidy(exponentiate=True).iloc[0]


def with_gaps(remedy: str, rows: pd.DataFrame, seed: int) -> pd.Series:
    """The drug's odds ratio, where gaps are commoner among the uncoded and the treated."""
    chance = special.expit(0.5 + 2 * rows["coded"] - 1.5 * rows["drug"])
    complete = np.random.default_rng([seed, 1]).random(len(rows)) < chance
    covariates, surrogates, keywords = "drug + age + lab", CODE, {}
    if remedy == "flag the confounder":
        rows = rows.assign(lab=rows["lab"].where(complete))
        covariates = "drug + age + I(lab.fillna(0)) + I(lab.isna())"
    elif remedy == "flag a surrogate":
        rows = rows.assign(to_code=rows["to_code"].where(complete))
        surrogates = "coded + followed + I(to_code.fillna(0)) + I(to_code.isna())"
    else:
        known = columns(rows, "coded", "drug", "age")
        rows = rows.assign(weight=1 / logistic(known, complete.to_numpy(), np.ones(len(rows))))
        rows, keywords = rows[complete], {"weights": "weight"} if remedy == "weight" else {}
    formula = f"event ~ {covariates} | {surrogates}"
    res = sas.fit(formula, *review(rows, seed), imputer="guided", **CHANCES, **keywords)
    return res.tidy(exponentiate=True).loc["drug"]


def coded_only(rows: pd.DataFrame, seed: int) -> pd.Series:
    charts, others = review(rows[rows["coded"] == 1], seed)
    uncoded = rows[rows["coded"] == 0]
    assumed = uncoded.assign(event=0, time=uncoded["followed"], label_prob=1.0)
    formula = f"Surv(time, event) ~ drug + age + lab | {CODE}"
    res = sas.fit(formula, pd.concat([charts, assumed]), others, family="cox", **CHANCES)
    return res.tidy(exponentiate=True).loc["drug"]


def with_uncoded_charts(rows: pd.DataFrame, seed: int) -> pd.Series:
    formula = f"Surv(time, event) ~ drug + age + lab | {CODE}"
    res = sas.fit(formula, *review(rows, seed), family="cox", **CHANCES)
    return res.tidy(exponentiate=True).loc["drug"]


def draw(analysis: Callable[..., pd.Series], found: tuple[float, float], seed: int) -> Any:
    rows = hazards.cohort(population(found), np.random.default_rng(seed))
    return analysis(rows, seed)[INTERVAL].to_dict()


def rare_draw(uncoded: int, seed: int) -> dict[str, float]:
    """A 1% outcome among 20,000. The code finds 80% of the cases, and is right half the time."""
    rng = np.random.default_rng([seed, 1])  # Another stream than that of the review.
    y = rng.binomial(1, 0.01, 20_000)
    rows = pd.DataFrame({"y": y, "coded": rng.binomial(1, np.where(y, 0.8, 0.008 / 0.99))})
    charts, others = review(rows, seed, {1: 200, 0: uncoded})
    found = sas.mean("y ~ 1 | coded", charts, others.drop(columns="y"), **CHANCES)
    return (100 * found.loc["All", INTERVAL]).to_dict()


def truths() -> dict[str, float]:
    rows = with_propensity_weights(population())
    time, event, drug, weight = columns(rows, "time", "event", "drug", "weight")
    x = np.c_[np.ones(len(rows)), rows[["drug", "age", "lab"]]]
    untreated = 0.04 * np.exp(0.4 * rows["age"] + 0.5 * rows["lab"])
    return {
        "hazard ratio": np.exp(hazards.cox(time, event, drug[:, None], weight)[0][0]),
        "difference": np.mean(np.exp(-5 * untreated) - np.exp(-5 * 0.7 * untreated)),
        "periods": np.exp(late_over_early(rows, weight)),
        "odds ratio": np.exp(solve_glm("binomial", x, event)[1]),
    }


def tables() -> dict[str, dict[str, tuple[Callable[[int], Any], float]]]:
    """Each table's rows: how to make a draw, and the truth."""
    true = truths()

    def task(analysis: Any, truth: float, found: Any = (0.85, 0.85)) -> tuple[Any, float]:
        return partial(draw, analysis, found), truth

    gaps = {
        "Drop the incomplete rows": "drop",
        "Weight by the chance of being complete": "weight",
        "Fill and flag the confounder": "flag the confounder",
        "Fill and flag a surrogate": "flag a surrogate",
    }
    return {
        "propensity": {
            "The hazard ratio": task(partial(weighted_cox, "drug"), true["hazard ratio"]),
            "The difference in five-year risk": task(risk_difference, true["difference"]),
            "Men's hazard ratio over women's": task(partial(weighted_cox, "drug * male"), 1.0),
            "The late rate ratio over the early one": task(by_period, true["periods"]),
        },
        "gaps": {k: task(partial(with_gaps, v), true["odds ratio"]) for k, v in gaps.items()},
        "coded only": {
            "The code finds 85% of the cases in each arm": task(coded_only, 0.7),
            "It finds 70% untreated, and 95% treated": task(coded_only, 0.7, (0.7, 0.95)),
            "The same, with half the charts uncoded": task(with_uncoded_charts, 0.7, (0.7, 0.95)),
        },
        "rare": {f"{n:,} uncoded charts": (partial(rare_draw, n), 1.0) for n in (200, 1000, 5000)},
    }


def main() -> None:
    args = arguments(__doc__, draws=300).parse_args()
    for table, tasks in tables().items():
        rows = []
        for name, (task, truth) in tasks.items():
            if draws := run(f"comparative {table}: {name}", task, args.draws, args.only):
                covered = (draws["ci_lower"] <= truth) & (truth <= draws["ci_upper"])
                digits = 3 if abs(truth) < 0.1 else 2
                middle, lower, upper = (f"{np.median(draws[k]):.{digits}f}" for k in INTERVAL)
                cells = f"{truth:.{digits}f}", f"{middle} ({lower} to {upper})"
                rows.append([name, *cells, mean_with_error(covered)])
        publish(
            PAGE, table, ["", "Truth", "Median estimate and interval", "Coverage"], rows, keys=1
        )


if __name__ == "__main__":
    main()
