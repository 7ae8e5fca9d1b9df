"""`sas.estimate`: the coverage and the error of analyses that a user writes.

The analyses are in NumPy, as each is run 60,000 times. The NHANES tasks need --measured.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from ..runner import Z, arguments, mean_with_error, publish, run, warned
from . import hazards
from .hard_models import three_confounders
from .reviewed import measured

PAGE = Path(__file__).with_suffix(".md")
MANUAL = Path(__file__).parents[2] / "docs" / "any-analysis.md"
REPLICATES = 100


def columns(rows: pd.DataFrame, *names: str) -> Any:
    return np.array([rows[name].to_numpy(float) for name in names])


def logistic(x: Any, y: Any, weight: Any) -> Any:
    """The fitted chances, for columns `x` that lack the intercept."""
    x = np.vstack([np.ones(len(y)), x - x.mean(axis=1, keepdims=True)])
    chance = np.full(len(y), np.average(y, weights=weight))
    linear = special.logit(chance)
    for _ in range(25):
        hessian = x * (weight * chance * (1 - chance)) @ x.T
        step = np.linalg.solve(hessian, x @ (weight * (y - chance))) @ x
        chance = special.expit(linear := linear + step)
        if np.abs(step).max() < 1e-2:
            break
    return chance


def cox(time: Any, event: Any, x: Any, weight: Any, stratum: Any, entry: Any = None) -> Any:
    """Breslow's fit, with a baseline hazard for each stratum and any delayed entry."""
    # Giving each stratum its own stretch of time makes strata a case of delayed entry.
    shift = stratum * (time.max() + 2)
    times = np.unique((time + shift)[event == 1])
    begins = shift - 1 if entry is None else entry + shift
    first, last = (np.searchsorted(times, t, side="right") for t in (begins, time + shift))
    events, size = np.bincount(last, weight * event, len(times) + 1)[1:], len(times) + 1
    x, coef = x - x.mean(axis=1, keepdims=True), np.zeros(len(x))

    def at_risk(values: Any) -> Any:
        return np.cumsum(np.bincount(first, values, size) - np.bincount(last, values, size))[:-1]

    for _ in range(25):
        ratio = weight * np.exp(coef @ x)
        total = at_risk(ratio)
        means = np.array([at_risk(ratio * column) for column in x]) / total
        hazard = np.r_[0, np.cumsum(events / total)]
        expected = ratio * (hazard[last] - hazard[first])
        information = x * expected @ x.T - means * events @ means.T
        coef += (step := np.linalg.solve(information, x @ (weight * event - expected)))
        if np.abs(step @ x).max() < 1e-2:
            break
    return coef


def weighted_effect(treatment: str, confounders: list[str], rows: Any, weights: Any) -> Any:
    (treated, y), weight = columns(rows, treatment, "y"), weights.to_numpy()
    score = logistic(columns(rows, *confounders), treated, weight)
    arms = weight * treated / score, weight * (1 - treated) / (1 - score)
    with_it, without = (np.average(y, weights=arm) for arm in arms)
    return {"difference": with_it - without, "log ratio": np.log(with_it / without)}


def quantiles(rows: Any, weights: Any) -> Any:
    (bmi, male), found = columns(rows, "bmi", "male"), {}
    for sex in (0, 1):
        order = np.flatnonzero(male == sex)[np.argsort(bmi[male == sex])]
        reached = np.cumsum(weights.to_numpy()[order])
        for share in (0.25, 0.5, 0.9):
            found[f"{sex} {share}"] = bmi[order[np.searchsorted(reached, share * reached[-1])]]
    return found


def multinomial(rows: Any, weights: Any) -> Any:
    x, weight = columns(rows, "age", "male", "reported_bmi"), weights.to_numpy()
    x = np.vstack([np.ones(len(weight)), (x.T - [50, 0.5, 28]).T / [[20], [1], [7]]])
    y, coef = np.equal.outer([1, 2], rows["grade"].to_numpy()), np.zeros((2, len(x)))
    for _ in range(25):
        odds = np.exp(coef @ x)
        p = odds / (1 + odds.sum(axis=0))
        blocks = [[x * (weight * p[j] * ((j == k) - p[k])) @ x.T for j in (0, 1)] for k in (0, 1)]
        step = np.linalg.solve(np.block(blocks), np.ravel(weight * (y - p) @ x.T))
        coef += step.reshape(coef.shape)
        if np.abs(step).max() < 1e-2:
            break
    return pd.Series(coef.ravel())


def overlap_weighted(rows: Any, weights: Any) -> Any:
    (time, event, chemo), weight = columns(rows, "time", "event", "chemo"), weights.to_numpy()
    score = logistic(columns(rows, "nodes", "age", "large", "grade"), chemo, weight)
    return cox(time, event, chemo[None], weight * np.abs(chemo - score), 0 * time)[0]


def stratified_cox(rows: Any, weights: Any) -> Any:
    time, event, large = columns(rows, "time", "event", "large")
    x = columns(rows, "hormon", "chemo", "nodes", "age")
    return pd.Series(cox(time, event, x, weights.to_numpy(), large))


def delayed_entry(rows: Any, weights: Any) -> Any:
    entered = rows["time"].to_numpy() > rows["entry"].to_numpy()
    time, event, large, entry = columns(rows, "time", "event", "large", "entry")[:, entered]
    x = columns(rows, "hormon", "nodes")[:, entered]
    return pd.Series(cox(time, event, x, weights.to_numpy()[entered], large, entry))


@cache
def recipe() -> Any:
    """The manual's Cox model in lifelines, as it is printed there."""
    code, names = re.findall(r"(?s)from lifelines .*?(?=\nformula = )", MANUAL.read_text()), {}
    exec(code[0], names)
    return names["hazard_ratios"]


def delayed_entry_in_lifelines(rows: Any, weights: Any) -> Any:
    outcome = {"time": "years", "event": "stroke", "entry": "entered"}
    covariates = {"hormon": "drug", "nodes": "stage", "large": "site"}
    return recipe()(rows.rename(columns=outcome | covariates), weights)


def log_rates(group: str, rows: Any, weights: Any) -> Any:
    time, event, level = columns(rows, "time", "event", group)
    events, years = (np.bincount(level.astype(int), weights.to_numpy() * v) for v in (event, time))
    low, high = np.log(events / years)
    return {"low": low, "high": high, "ratio": high - low}


@cache
def nhanes(path: str) -> pd.DataFrame:
    rows = measured(path)
    grade = np.digitize(rows["hba1c"], [5.7, 6.5])
    made = {"y": 1 * (grade > 0), "low_hdl": 1 * (rows["hdl"] < 45), "grade": grade}
    rows = rows.assign(male=pd.factorize(rows["sex"], sort=True)[0], **made)
    return rows[[*made, "male", "age", "bmi", "reported_bmi", "told_diabetes"]]


def with_entry() -> pd.DataFrame:
    rows = hazards.RECURRENCE()
    rows = rows.assign(entry=np.random.default_rng(4).uniform(0, 1, len(rows)))
    return rows[rows["time"] > rows["entry"]]


def with_dummies() -> pd.DataFrame:
    return three_confounders().assign(smoking=lambda rows: pd.factorize(rows["smoking"], True)[0])


@dataclass(frozen=True)
class Task:
    """The truth is the `analysis` of the whole `population`, from which rows are drawn."""

    population: Callable[[], pd.DataFrame]
    analysis: Callable[..., Any]
    formula: str
    hidden: tuple[str, ...]
    review: Callable[..., tuple[Any, Any]] = hazards.at_random
    labels: int = 400


@cache
def truth(task: Task) -> Any:
    rows = task.population()
    return pd.Series(task.analysis(rows, pd.Series(np.ones(len(rows))))).to_numpy()


def draw(task: Task, seed: int, analysis: Any = None) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    rows, keywords = hazards.cohort(task.population(), rng), {}
    drawn, chance = task.review(rows, task.labels, rng)
    read = drawn
    if task.review is not hazards.at_random:
        rows["chance"], keywords["label_prob"] = chance, "chance"
    if "patient" in rows:  # The charts of older patients, and of those with no code, go missing.
        kept = special.expit(1.3 - 0.5 * rows["age"] + 0.8 * rows["coded"]).to_numpy()
        read, chance = drawn & (rng.random(len(rows)) < kept), chance * kept
        keywords["cluster"] = "patient"
    sheet = rows.assign(**{name: rows[name].where(read) for name in task.hidden})[drawn]
    found = sas.estimate(
        analysis or task.analysis,
        task.formula,
        sheet,
        rows[~drawn].drop(columns=list(task.hidden)),
        n_replicates=REPLICATES,
        random_state=seed,
        **keywords,
    )
    alone = pd.Series(task.analysis(rows[read], pd.Series(1 / chance[read]))).to_numpy()
    errors = {"error": found.params.to_numpy() - truth(task), "alone": alone - truth(task)}
    return errors | {"se": found.bse.to_numpy()}


TIMED, CODE = ("time", "event"), "coded + to_code + followed"
SURV = "Surv(time, event) ~ hormon + chemo + nodes + age + large"
HALF_CODED = partial(hazards.in_strata, ["coded"])
ENTRY = Task(with_entry, delayed_entry, f"{SURV} + entry + {CODE} + death", TIMED)


def tasks(path: str | None) -> dict[str, Task]:
    recurrence = partial(Task, hazards.RECURRENCE, hidden=TIMED)
    dated, of_drug = f"{SURV} + {CODE} + death", f"Surv(time, event) ~ drug + age + {CODE}"
    found = {
        "An overlap-weighted Cox model, with nodes reviewed": Task(
            hazards.DEATH,
            overlap_weighted,
            "nodes ~ stand_in + chemo + age + large + grade + time + event",
            ("nodes",),
        ),
        "A stratified Cox model, from a dated code": recurrence(stratified_cox, dated),
        "The same, with half the charts coded": recurrence(
            stratified_cox, dated, review=HALF_CODED
        ),
        "The same, with no surrogate": recurrence(stratified_cox, SURV),
        "The same, with delayed entry": ENTRY,
        "Log rates by nodes, and their ratio": recurrence(partial(log_rates, "nodes"), dated),
        "The same, from 100 charts": recurrence(partial(log_rates, "nodes"), dated, labels=100),
        "The same, from 50 charts": recurrence(partial(log_rates, "nodes"), dated, labels=50),
        "Log rates, with clusters and lost charts": Task(
            partial(hazards.simulated, "clusters"),
            partial(log_rates, "drug"),
            of_drug,
            TIMED,
            hazards.by_patient,
        ),
        "Log rates of a rare outcome, with half the charts coded": Task(
            partial(hazards.simulated, "rare"),
            partial(log_rates, "drug"),
            of_drug,
            TIMED,
            HALF_CODED,
        ),
        "A weighted effect, with three confounders reviewed": Task(
            with_dummies,
            partial(weighted_effect, "drug", ["x", "sbp", "smoking"]),
            "x + sbp + smoking ~ s + drug + y",
            ("x", "sbp", "smoking"),
            partial(hazards.in_strata, ["y"]),
        ),
    }
    if path:
        table = partial(nhanes, path)
        effect = partial(weighted_effect, "low_hdl", ["age", "male", "bmi"])
        others = "age + male + low_hdl + y"
        found |= {
            "A weighted effect, with BMI reviewed": Task(
                table, effect, f"bmi ~ reported_bmi + {others}", ("bmi",)
            ),
            "The same, with no stand-in": Task(table, effect, f"bmi ~ {others}", ("bmi",)),
            "Quantiles of BMI, by sex": Task(
                table, quantiles, "bmi ~ reported_bmi + age + male", ("bmi",)
            ),
            "A multinomial model of glycaemia": Task(
                table, multinomial, "grade ~ told_diabetes + age + male + reported_bmi", ("grade",)
            ),
        }
    return found


def _row(name: str, draws: dict[str, Any]) -> list[str]:
    error, alone = (np.sqrt(np.mean(draws[key] ** 2, axis=0)) for key in ("error", "alone"))
    covered, ratios = np.abs(draws["error"]) < Z * draws["se"], np.median(draws["se"], 0) / error
    told = warned(draws, "may be too narrow")
    return [
        name,
        f"{np.sqrt(np.mean((error / alone) ** 2)):.2f}",
        f"{ratios.min():.2f}–{ratios.max():.2f}",
        mean_with_error(covered),
        f"{covered.mean(axis=0).min():.3f}",
        f"{told.mean():.0%}",
    ]


def main() -> None:
    parser = arguments(__doc__, draws=300)
    parser.add_argument("--measured", help="the path of a CSV file")
    parser.add_argument("--lifelines", type=int, default=0, help="draws to repeat in lifelines")
    args, rows = parser.parse_args(), []
    for name, task in tasks(args.measured).items():
        if draws := run(f"any analysis: {name}", partial(draw, task), args.draws, args.only):
            rows.append(_row(name, draws))
    header = ["Analysis", "Error ÷ labels'", "SE ÷ error", "Coverage", "Worst", "Warned"]
    publish(PAGE, "any analysis", header, rows, keys=1)
    if args.lifelines:
        ours, theirs = (
            run("lifelines", partial(draw, ENTRY, analysis=analysis), args.lifelines)
            for analysis in (None, delayed_entry_in_lifelines)
        )
        gaps = np.abs(theirs["error"] - ours["error"]) / ours["se"], theirs["se"] / ours["se"] - 1
        covered = np.mean(np.abs(theirs["error"]) < Z * theirs["se"])
        header = ["Draws", "Largest gap in an estimate, in SEs", "In an SE, relative", "Coverage"]
        publish(PAGE, "lifelines", header, [[args.lifelines, *np.abs(gaps).max((1, 2)), covered]])


if __name__ == "__main__":
    main()
