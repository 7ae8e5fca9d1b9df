"""Every output that has an interval, under each way of reviewing charts.

An interval can fail by being too narrow or too wide. So beside its coverage, each output has its
median standard error over the actual spread of its errors.
"""

import warnings
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from ..populations import solve_glm
from ..runner import arguments, publish, run

PAGE = Path(__file__).with_suffix(".md")
PATIENTS, HORIZON, THRESHOLD = 5_000, 5, 0.1
GUESS = "I(0.02 + 0.6 * coded) ~ age + group"
LEAST_COVERAGE, SPREADS = 0.92, (0.85, 1.4)
FEWEST_FITS = 50
"""With fewer fits that do not warn, a review is not judged."""


def cohort(seed: int, size: int, censored: bool) -> pd.DataFrame:
    """An onset that 8% have by the horizon, and a code that misses more cases in one group."""
    rng = np.random.default_rng([seed, size])
    age, group = rng.normal(size=size), 1 * (rng.random(size) < 0.3)
    rate = np.exp(-4.45 + 0.6 * age + 0.5 * group)
    onset = rng.exponential(size=size) / rate
    followed = np.minimum(rng.uniform(0, 15, size) if censored else np.inf, np.full(size, HORIZON))
    seen = onset <= followed
    coded = rng.random(size) < np.where(seen, np.where(group, 0.7, 0.85), 0.025)
    columns = {"age": age, "group": group, "coded": 1 * coded, "followed": followed}
    outcome = {"years": np.minimum(onset, followed), "y": 1.0 * seen}
    return pd.DataFrame(columns | outcome | {"risk": -np.expm1(-rate * HORIZON)})


@dataclass(frozen=True)
class Review:
    way: str
    loses: bool
    censored: bool

    @property
    def cells(self) -> list[str]:
        return [self.way, *("yes" if flag else "no" for flag in (self.loses, self.censored))]

    def fit(self, labeled: Any, unlabeled: Any, seed: int, **options: Any) -> sas.SASResult:
        formula = "y ~ age + group | coded"
        if self.censored:
            formula, options["horizon"] = "Surv(years, y) ~ age + group | coded + followed", HORIZON
        options |= {"label_prob": "label_prob", "imputer": "guided", "random_state": seed}
        return sas.fit(formula, labeled, unlabeled, **options)

    def read(self, drawn: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """About a fifth of the charts are lost: more of the coded ones, and more of the old."""
        chance = special.expit(-1.9 + 0.8 * drawn["coded"] + 0.4 * drawn["age"])
        lost = self.loses & (rng.random(len(drawn)) < chance)
        return drawn.assign(y=drawn["y"].mask(lost), years=drawn["years"].mask(lost))

    def frames(self, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        rows, rng = cohort(seed, PATIENTS, self.censored), np.random.default_rng([seed, 1])
        if self.way == "Two waves":
            first = sas.plan_study(GUESS, rows).select_labels(200, random_state=rng)
            read = self.read(first.selected, rng)
            pilot = self.fit(read, first.unlabeled, seed)
            wave = pilot.select_labels(read, first.unlabeled, 200, random_state=rng)
            return pd.concat([wave.labeled, self.read(wave.selected, rng)]), wave.unlabeled
        stratum = rows["coded"] * (self.way != "At random")
        sizes = stratum.map(stratum.value_counts())
        wanted = np.minimum(stratum.map(WAYS[self.way]), sizes)
        rows["label_prob"] = wanted / sizes
        drawn = rows.groupby(stratum).cumcount() < wanted  # The rows are in a random order.
        return self.read(rows[drawn], rng), rows[~drawn]


WAYS = {
    "At random": {0: 400},
    "300 coded, 100 not": {1: 300, 0: 100},
    "All coded, 300 not": {1: PATIENTS, 0: 300},
    "Two waves": {},
}
REVIEWS = [Review(*case) for case in product(WAYS, (False, True), (False, True))]


@cache
def population() -> tuple[pd.DataFrame, Any]:
    """A large cohort, and the true coefficients."""
    rows = cohort(10**6, 2_000_000, censored=False)
    x = np.column_stack([np.ones(len(rows)), rows["age"], rows["group"]])
    return rows, solve_glm("binomial", x, rows["risk"].to_numpy())


@cache
def grid() -> pd.DataFrame:
    """The cohort's covariates at evenly spaced quantiles, with their true risks."""
    ages = [special.ndtri((np.arange(size) + 0.5) / size) for size in (1400, 600)]
    rows = pd.DataFrame({"age": np.concatenate(ages), "group": np.repeat([0, 1], [1400, 600])})
    rate = np.exp(-4.45 + 0.6 * rows["age"] + 0.5 * rows["group"])
    return rows.assign(risk=-np.expm1(-rate * HORIZON))


def at_threshold(outcome: Any, flagged: Any) -> dict[str, float]:
    found, false = np.mean(outcome * flagged), np.mean((1 - outcome) * flagged)
    cases, positive = np.mean(outcome), np.mean(flagged)
    with np.errstate(invalid="ignore"):
        return {
            "sensitivity": found / cases,
            "specificity": 1 - false / (1 - cases),
            "ppv": found / positive,
            "npv": 1 - (cases - found) / (1 - positive),
            "net_benefit": found - false * THRESHOLD / (1 - THRESHOLD),
        }


def accuracy(risk: Any, score: Any) -> dict[str, float]:
    """The true measures of a score, given each row's true risk."""
    groups = pd.DataFrame({"cases": risk, "others": 1 - risk}).groupby(score).sum()
    ordered = groups["cases"] @ (groups["others"].cumsum() - groups["others"] / 2)
    link, shift = special.logit(score), 0.0
    for _ in range(20):
        mean = special.expit(link + shift)
        shift += np.mean(risk - mean) / np.mean(mean * (1 - mean))
    x = np.column_stack([np.ones(len(risk)), link])
    return {
        "prevalence": risk.mean(),
        "auc": ordered / groups["cases"].sum() / groups["others"].sum(),
        "brier": np.mean(risk * (1 - 2 * score) + score**2),
        "calibration_intercept": shift,
        "calibration_slope": solve_glm("binomial", x, risk)[1] if np.ptp(link) else np.nan,
    }


@cache
def code_accuracy() -> dict[str, float]:
    rows, _ = population()
    found = at_threshold(rows["y"].to_numpy(), rows["coded"].to_numpy())
    return {name: value for name, value in found.items() if name != "net_benefit"}


def outputs(res: sas.SASResult) -> dict[str, tuple[Any, float]]:
    """Each output's estimate, standard error and interval, with its truth."""
    beta, rows = population()[1], grid()
    true_linear = beta[0] + rows[["age", "group"]].to_numpy() @ beta[1:]
    risk, score = rows["risk"].to_numpy(), res.predict(rows).to_numpy()
    table = res.tidy()[["estimate", "std_err", "ci_lower", "ci_upper"]]
    found = {f"coefficient: {k}": (table.loc[k], b) for k, b in zip(table.index, beta, strict=True)}
    for name, place in (("low", 220), ("high", 1900)):
        frame = res.get_prediction(rows.iloc[[place]]).summary_frame()
        linear, se, *ends = frame[["linear", "linear_se", "mean_ci_lower", "mean_ci_upper"]].iloc[0]
        found[f"patient: {name} risk"] = (linear, se, *special.logit(ends)), true_linear[place]
    found["average: overall"] = res.avg_predictions(rows).iloc[0], special.expit(true_linear).mean()
    if_set = [special.expit(beta[0] + beta[1] * rows["age"] + beta[2] * g).mean() for g in (0, 1)]
    difference = res.avg_comparisons(rows, "group").iloc[0]
    found["average: difference"] = difference, if_set[1] - if_set[0]
    whole, groups = res.evaluate(), res.evaluate(by="group").metrics
    for kind, table, truths in (
        ("model", whole.metrics, accuracy(risk, score)),
        (
            "threshold",
            whole.at_thresholds(THRESHOLD).droplevel(0),
            at_threshold(risk, score >= 0.1),
        ),
    ):
        found |= {f"{kind}: {name}": (table.loc[name], true) for name, true in truths.items()}
    for g in (0, 1):
        members = (rows["group"] == g).to_numpy()
        truths = accuracy(risk[members], score[members])
        found |= {f"group {g}: {k}": (groups.loc[g, k], truths[k]) for k in ("prevalence", "auc")}
    return found


def draw(review: Review, seed: int) -> dict[str, Any]:
    with warnings.catch_warnings():  # Only the final analysis is judged by its warnings.
        warnings.simplefilter("ignore", sas.SASWarning)
        frames = review.frames(seed)
    res = review.fit(*frames, seed, evaluate_by="group")
    found = outputs(res)
    if not review.censored:  # A code that depends on follow-up has no accuracy to measure.
        options = {"label_prob": "label_prob", "random_state": seed}
        code = sas.evaluate("y ~ coded | age + group", *frames, **options).at_thresholds(1)
        found |= {f"code: {k}": (code.loc[1.0, k], true) for k, true in code_accuracy().items()}
    record = {name: [*values, truth] for name, (values, truth) in found.items()}
    if WAYS[review.way].get(0) != 100:  # Elsewhere the allowance seldom changes anything.
        return record
    cautious = review.fit(*frames, seed, cov_type="cautious")
    errors = (cautious.params - population()[1]) / cautious.bse
    return record | {"cautious": [errors["group"], cautious.bse["group"] / res.bse["group"]]}


def judge(values: Any) -> tuple[float, float]:
    """The coverage, and the median standard error over the spread."""
    estimate, se, lower, upper, truth = values[np.isfinite(values).all(axis=1)].T
    return np.mean((lower <= truth) & (truth <= upper)), np.median(se) / np.std(estimate - truth)


def failures(draws: dict[str, Any], quiet: Any) -> list[str]:
    """The outputs that miss a target by more than two Monte Carlo errors."""
    slack = 2 * np.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / quiet.sum())
    low, high = np.multiply(SPREADS, 1 + np.array([-2, 2]) / np.sqrt(2 * quiet.sum()))
    judged = {name: judge(values[quiet]) for name, values in draws.items() if ":" in name}
    return [
        f"{name} ({coverage:.2f}, {ratio:.2f})"
        for name, (coverage, ratio) in judged.items()
        if coverage < LEAST_COVERAGE - slack or not low <= ratio <= high
    ]


def main() -> None:
    args = arguments(__doc__, draws=300).parse_args()
    summary, missed = [], []
    for review in REVIEWS:
        name = f"reviews {' '.join(review.cells)}"
        if not (draws := run(name, partial(draw, review), args.draws, args.only)):
            continue
        quiet = draws["warnings"] == ""
        cells = ["", "", "Too few to judge"]
        if quiet.sum() >= FEWEST_FITS:
            covered, ratio = np.transpose([judge(v[quiet]) for k, v in draws.items() if ":" in k])
            cells = [
                f"{covered.mean():.3f} ({covered.min():.2f})",
                f"{ratio.min():.2f}–{ratio.max():.2f}",
            ]
            cells.append("; ".join(failures(draws, quiet)))
        summary.append([*review.cells, f"{1 - quiet.mean():.0%}", *cells])
        if "cautious" not in draws:
            continue
        errors, widening = draws["cautious"].T
        covered = (judge(draws[k])[0] for k in ("model: prevalence", "coefficient: group"))
        missed.append(
            [*review.cells, *covered, np.mean(abs(errors) < 1.96), f"{np.median(widening):.2f}"]
        )
    keys = ["Review", "Lost charts", "Censored"]
    header = [*keys, "Warned", "Coverage (worst)", "SE over spread", "Off target"]
    publish(PAGE, "reviews", header, summary, keys=3)
    header = [*keys, "Prevalence", "Slope", "Slope, cautious", "Its SE, over default"]
    publish(PAGE, "missed cases", header, missed, keys=3)


if __name__ == "__main__":
    main()
