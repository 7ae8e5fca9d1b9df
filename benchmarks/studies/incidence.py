"""`sas.incidence`: the coverage and the error of risks, their differences and ratios, and rates.

With --in-r, the curves of a table that is all labeled are checked against R's `survival`.
"""

import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from ..runner import arguments, publish, run
from . import hazards
from .any_analysis import logistic

PAGE = Path(__file__).with_suffix(".md")
TABLES = "risks", "differences", "ratios", "rates"
IN_R = """
library(survival)
rows <- read.csv(commandArgs(TRUE)[1])
fit <- survfit(Surv(time, factor(ending, 0:2)) ~ nodes, rows, weights = weight, id = seq(time))
found <- summary(fit, times = c(1, 2, 3, 5, 8))
cat(format(c(found$pstate[, 2], found$std.err[, 2], found$n.risk[, 1]), digits = 12))
"""


@dataclass(frozen=True)
class Task:
    population: Callable[[], pd.DataFrame]
    group: str
    surrogates: str
    times: tuple[float, ...] = (1, 2, 3, 5, 8)
    review: Callable[..., tuple[Any, Any]] = hazards.at_random
    labels: int = 400
    adjusted: bool = False


def summarise(task: Task, rows: pd.DataFrame, weight: Any) -> dict[str, Any]:
    """The weighted Aalen–Johansen risks and the rates, written out apart from the package."""
    risks, rates = [], []
    for level in (0, 1):
        is_in = (rows[task.group] == level).to_numpy()
        (time, event, other), w = (
            rows[["time", "event", "other"]].to_numpy(float)[is_in].T,
            weight[is_in],
        )
        times, place = np.unique(time, return_inverse=True)
        at_risk = np.cumsum(np.bincount(place, w)[::-1])[::-1]
        own, either = (np.bincount(place, w * v) / at_risk for v in (event, event + other))
        risk = np.r_[0, np.cumsum(np.r_[1, np.cumprod(1 - either)[:-1]] * own)]
        risks.append(risk[np.searchsorted(times, task.times, side="right")])
        rates.append(w @ event / (w @ time))
    with np.errstate(divide="ignore", invalid="ignore"):
        found = np.ravel(risks), risks[1] - risks[0], risks[1] / risks[0], np.array(rates)
    return dict(zip(TABLES, found, strict=True))


def propensity_weights(task: Task, rows: pd.DataFrame) -> Any:
    if not task.adjusted:
        return np.ones(len(rows))
    treated = rows[task.group].to_numpy(float)
    score = logistic(rows[["age"]].to_numpy().T, treated, np.ones(len(rows)))
    return 1 / np.where(treated, score, 1 - score)


@cache
def population(task: Task) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A death that ends follow-up without the event is a competing event."""
    rows = task.population()
    died = rows.get("death", 0) * (rows["time"] >= rows["followed"])
    rows = rows.assign(other=died * (1 - rows["event"]))
    return rows, summarise(task, rows, propensity_weights(task, rows))


def draw(task: Task, seed: int) -> dict[str, Any]:
    rng, (table, truth) = np.random.default_rng(seed), population(task)
    rows, hidden = hazards.cohort(table, rng), ["time", "event", "other"]
    drawn, chance = task.review(rows, task.labels, rng)
    rows = rows.assign(chance=chance, weight=propensity_weights(task, rows))
    read, keywords = drawn, {"weights": "weight" if task.adjusted else None}
    if task.review is not hazards.at_random:
        keywords["label_prob"] = "chance"
    if "patient" in rows:  # The charts of older patients, and of those with no code, go missing.
        kept = special.expit(1.3 - 0.5 * rows["age"] + 0.8 * rows["coded"]).to_numpy()
        read, chance = drawn & (rng.random(len(rows)) < kept), chance * kept
        keywords["cluster"] = "patient"
    outcome = "Surv(time, event, competing=other)" if table["other"].any() else "Surv(time, event)"
    found = sas.incidence(
        f"{outcome} ~ {task.group}{' | ' * bool(task.surrogates)}{task.surrogates}",
        rows.assign(event=rows["event"].where(read))[drawn],
        rows[~drawn].drop(columns=hidden),
        times=task.times,
        random_state=seed,
        **keywords,
    )
    alone, result = summarise(task, rows[read], (rows["weight"] / chance).to_numpy()[read]), {}
    for name in TABLES:
        estimate, _, lower, upper = getattr(found, name).to_numpy()[:, :4].T
        covered = (lower <= truth[name]) & (truth[name] <= upper)
        result[f"{name} covered"] = np.where(np.isnan(lower), np.nan, covered)
        result[f"{name} errors"] = np.array([estimate, alone[name]]) - truth[name]
    return result


CODE, HALF_CODED = "coded + to_code + followed", partial(hazards.in_strata, ["coded"])
RECURRENCE = partial(Task, hazards.RECURRENCE, "nodes")
EARLY = 1, 2, 3, 5
TASKS = {
    "Recurrence, from a dated code and death": RECURRENCE(f"{CODE} + death"),
    "The same, with half the charts coded": RECURRENCE(f"{CODE} + death", review=HALF_CODED),
    "The same, with no surrogate": RECURRENCE(""),
    "The same code, with 50 charts": RECURRENCE(f"{CODE} + death", (1, 2, 3), labels=50),
    "Circulatory death, with half the charts coded": Task(
        hazards.flchain, "male", "coded + death + followed", review=HALF_CODED
    ),
    "Clusters and lost charts": Task(
        partial(hazards.simulated, "clusters"), "drug", CODE, EARLY, hazards.by_patient
    ),
    "The exposed are followed less": Task(
        partial(hazards.simulated, "shorter"), "drug", CODE, (1, 2, 3)
    ),
    "Estimated propensity weights": Task(
        partial(hazards.simulated, "plain"), "drug", CODE, EARLY, adjusted=True
    ),
}


def _row(name: str, draws: dict[str, Any]) -> list[str]:
    errors = draws["risks errors"]
    ours, alone = np.nansum(np.where(np.isnan(errors[:, :1]), np.nan, errors**2), axis=(0, 2))
    covered = [np.nanmean(draws[f"{table} covered"], axis=0) for table in TABLES]
    cells = [f"{own.mean():.3f}, {own.min():.3f}" for own in covered]
    return [name, f"{np.sqrt(ours / alone):.2f}", *cells]


def against_r() -> list[float]:
    rows, rng = population(TASKS["The same, with no surrogate"])[0], np.random.default_rng(0)
    rows = hazards.cohort(rows, rng).assign(weight=rng.uniform(0.5, 3, hazards.ROWS))
    formula, times = "Surv(time, event, competing=other) ~ nodes", [1, 2, 3, 5, 8]
    ours = sas.incidence(formula, rows, times=times, weights="weight").risks
    with tempfile.TemporaryDirectory() as folder:
        rows.assign(ending=rows["event"] + 2 * rows["other"]).to_csv(
            table := Path(folder) / "t.csv"
        )
        (script := Path(folder) / "curves.R").write_text(IN_R)
        printed = subprocess.check_output(["Rscript", script, table])
    theirs = np.array(printed.split(), float).reshape(3, -1)
    return list(np.abs(ours[["estimate", "std_err", "at_risk"]].T / theirs - 1).max(axis=1))


def main() -> None:
    parser = arguments(__doc__, draws=300)
    parser.add_argument("--in-r", action="store_true", help="needs Rscript")
    args, rows = parser.parse_args(), []
    for name, task in TASKS.items():
        if draws := run(f"incidence: {name}", partial(draw, task), args.draws, args.only):
            rows.append(_row(name, draws))
    header = ["Task", "Error ÷ labels'", *map(str.capitalize, TABLES)]
    publish(PAGE, "incidence", header, rows, keys=1)
    if args.in_r:
        gaps = [f"{gap:.0e}" for gap in against_r()]
        publish(PAGE, "survfit", ["Risks", "Standard errors", "Numbers at risk"], [gaps])


if __name__ == "__main__":
    main()
