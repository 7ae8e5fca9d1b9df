"""Every family with every kind of reviewed covariate, alone and in an interaction.

The tasks on a real table need NHANES with reported and measured values, as --measured.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from ..populations import FAMILIES
from ..runner import Z, arguments, mean_with_error, publish, run
from .hazards import cox
from .raking import raked_terms, raked_weights
from .reviewed import glm_influence, measured, weighted_glm

PAGE = Path(__file__).with_suffix(".md")
POPULATION = 200_000
KINDS = "yes-or-no", "factor", "number"
MODELS = {
    "gaussian": (0.0, 1.0, 2.0),
    "binomial": (-1.6, 1.0, 1.5),
    "probit": (-1.0, 0.6, 0.8),
    "cloglog": (-1.8, 0.8, 0.8),
    "poisson": (-0.5, 1.0, 0.6),
    "cox": (-3.6, 1.0, 1.0),
}
"""Each family's intercept, the effect of x, and its interaction with z where it has one."""


@cache
def simulated(family: str, kind: str, interaction: bool, wrong: float = 0.15) -> pd.DataFrame:
    """x is reviewed and s stands in for it. z is normal and related to x, and `lab` is skewed."""
    rng, size = np.random.default_rng(0), POPULATION
    z, lab = rng.normal(size=size), rng.lognormal(0, 0.5, size)
    latent, is_wrong = 0.3 * z + 0.95 * rng.normal(size=size), rng.random(size) < wrong
    if kind == "yes-or-no":
        x = effect = 1 * (latent > 0.7)
        s = x ^ is_wrong
    elif kind == "factor":
        place, names = np.digitize(latent, [0, 0.7]), np.array(["a", "b", "c"])
        x, s = names[place], names[(place + is_wrong * rng.integers(1, 3, size)) % 3]
        effect = place / 2
    else:
        x, s, effect = latent, 0.7 * latent + 0.71 * rng.normal(size=size), 0.4 * latent
    intercept, main, modified = MODELS[family]
    eta = intercept + effect * (main + interaction * modified * z) + 0.3 * z + 0.2 * (lab - 1)
    rows = pd.DataFrame({"x": x, "s": s, "z": z, "lab": lab})
    if family == "cox":
        onset, followed = rng.exponential(np.exp(-eta)), rng.uniform(1, 10, size)
        rows = rows.assign(time=np.minimum(onset, followed), y=1 * (onset < followed))
    elif family == "gaussian":
        rows["y"] = eta + rng.normal(size=size)
    else:
        mean = FAMILIES[family].link.inverse(eta)
        rows["y"] = rng.poisson(mean) if family == "poisson" else 1 * (rng.random(size) < mean)
    return rows


def differential(family: str) -> pd.DataFrame:
    """The stand-in finds 95% of the exposed among the cases, and 55% among the others."""
    rows = simulated(family, "yes-or-no", True)
    found = np.where(rows["x"], 0.55 + 0.4 * _is_case(rows["y"]), 0.05)
    return rows.assign(s=1 * (np.random.default_rng(1).random(len(rows)) < found))


def with_a_sign(family: str) -> pd.DataFrame:
    """`sign` is a good surrogate of the outcome."""
    rows, rng = simulated(family, "yes-or-no", True), np.random.default_rng(1)
    if family == "gaussian":
        return rows.assign(sign=rows["y"] + 0.5 * rng.normal(size=len(rows)))
    return rows.assign(sign=rows["y"] ^ (rng.random(len(rows)) < 0.05))


@cache
def three_confounders() -> pd.DataFrame:
    rng, size = np.random.default_rng(0), POPULATION
    x, sbp, smoking = rng.normal(size=size), rng.normal(size=size), rng.integers(0, 3, size)
    drug = 1 * (rng.random(size) < special.expit(0.5 * x + 0.3 * sbp))
    risk = special.expit(-2.2 + 0.4 * drug + 0.9 * x + 0.3 * sbp + 0.3 * smoking)
    rows = pd.DataFrame({"x": x, "sbp": sbp, "smoking": np.array([*"abc"])[smoking], "drug": drug})
    return rows.assign(s=x + 0.5 * rng.normal(size=size), y=1 * (rng.random(size) < risk))


def real(path: str, outcome: str, exposure: str, stand_in: str) -> pd.DataFrame:
    rows = measured(path)
    return rows.assign(y=rows[outcome], x=rows[exposure], s=rows[stand_in])


def _is_case(y: Any) -> Any:
    """An event, or the top fifth of a measurement or a count."""
    return y > (0 if y.max() == 1 else np.quantile(y, 0.8))


@dataclass(frozen=True)
class Task:
    """Rows are drawn with replacement from a `table`, on which the regression is the truth."""

    table: Callable[[], pd.DataFrame]
    family: str
    covariates: str
    stratified: bool = False
    labels: int = 400
    total: int = 4000
    reviewed: tuple[str, ...] = ("x",)
    surrogates: str = "s"

    def fit(self, labeled: pd.DataFrame, others: pd.DataFrame, seed: int) -> sas.SASResult:
        outcome = "Surv(time, y)" if self.family == "cox" else "y"
        return sas.fit(
            f"{outcome} ~ {self.covariates} | {self.surrogates}",
            labeled,
            others.drop(columns=list(self.reviewed)),
            reviewed=self.reviewed,
            family=self.family,
            label_prob="chance" if self.stratified else None,
            random_state=seed,
        )

    def solve(self, rows: pd.DataFrame, x: Any, weight: Any) -> tuple[Any, Any]:
        """A weighted fit's coefficients, and each row's influence on them."""
        y = rows["y"].to_numpy(float)
        if self.family == "cox":
            return cox(rows["time"].to_numpy(), y, x[:, 1:] - x[:, 1:].mean(axis=0), weight)
        coef = weighted_glm(self.family, x, y, weight)
        return coef, glm_influence(self.family, x, y, weight, coef)


@cache
def population(task: Task) -> tuple[pd.DataFrame, Any, Any, Any]:
    """The table, its design with the truth and with the stand-ins, and the true coefficients."""
    rows = task.table()
    naive = rows.assign(x=rows["s"], y=rows.get("sign", rows["y"]))
    for name in set(task.reviewed) - {"x", "y"}:  # These have no stand-in, so they are shuffled.
        naive[name] = np.random.default_rng(2).permutation(rows[name].to_numpy())
    x, of_naive = (np.asarray(formulaic.model_matrix(task.covariates, t)) for t in (rows, naive))
    return rows, x, (naive, of_naive), task.solve(rows, x, np.ones(len(rows)))[0]


def cohort(task: Task, seed: int) -> tuple[pd.DataFrame, Any]:
    """Some rows with their `chance` of review, and a mask of those that are read."""
    table, rng = population(task)[0], np.random.default_rng(seed)
    rows = table.iloc[rng.integers(len(table), size=task.total)]
    while not task.stratified and _is_case(rows["y"].to_numpy())[: task.labels].sum() < 5:
        rows = table.iloc[rng.integers(len(table), size=task.total)]  # The fit would refuse these.
    strata = rows.groupby(_is_case(rows["y"].to_numpy()) & task.stratified)
    sizes = strata["y"].transform("size").to_numpy()
    wanted = np.minimum(task.labels // strata.ngroups, sizes)
    return rows.assign(chance=wanted / sizes), strata.cumcount().to_numpy() < wanted


def draw(task: Task, seed: int) -> dict[str, Any]:
    (_, x, (naive, of_naive), truth), (rows, read) = population(task), cohort(task, seed)
    res, chance = task.fit(rows[read], rows[~read], seed), rows["chance"].to_numpy()
    on_charts = partial(task.solve, rows[read], x[rows.index[read]])
    auxiliary = task.solve(naive.iloc[rows.index], of_naive[rows.index], np.ones(len(rows)))[1]
    raked = raked_weights(auxiliary, read, chance)
    raking, influence = on_charts(raked)
    return {
        "error": res.params.to_numpy() - truth,
        "se": res.bse.to_numpy(),
        "alone": on_charts(1 / chance[read])[0] - truth,
        "raking": raking - truth,
        "raking se": np.linalg.norm(raked_terms(influence, auxiliary, read, raked), axis=0),
    }


def crossed() -> dict[str, Task]:
    tasks = {}
    for family, kind, interaction, strata in product(MODELS, KINDS, (False, True), (False, True)):
        terms = "x * z" if interaction else "x + z"
        name = f"{family}, {kind}, {terms}, {'stratified' if strata else 'random'}"
        table = partial(simulated, family, kind, interaction)
        tasks[name] = Task(table, family, f"{terms} + lab", strata)
    return tasks


def others(path: str | None) -> dict[str, Task]:
    every, tasks = crossed(), {}
    for family in ("gaussian", "binomial", "cox"):
        task = every[f"{family}, yes-or-no, x * z, stratified"]
        tasks[f"{family}, errors that depend on the outcome"] = replace(
            task, table=partial(differential, family)
        )
        tasks[f"{family}, 50 charts"] = replace(task, labels=50)
        if family != "cox":
            both = {"reviewed": ("x", "y"), "surrogates": "s + sign", "stratified": False}
            tasks[f"{family}, the outcome reviewed too"] = replace(
                task, table=partial(with_a_sign, family), **both
            )
    tasks["binomial, three confounders"] = Task(
        three_confounders, "binomial", "drug + x + sbp + smoking", True, 400, 4000, CONFOUNDERS
    )
    if path:
        smoking = partial(real, path, "diabetes", "cotinine_high", "reported_smoking")
        bmi = partial(real, path, "hdl", "bmi", "reported_bmi")
        tasks["NHANES, diabetes on cotinine"] = Task(smoking, "binomial", "x * age + sex", True)
        tasks["NHANES, HDL on BMI"] = Task(bmi, "gaussian", "x * sex + age")
    return tasks


CONFOUNDERS = "x", "sbp", "smoking"


def nearly_exact() -> dict[str, Task]:
    return {
        f"{family}, {labels} charts": Task(
            partial(simulated, family, "yes-or-no", False, 0.02),
            family,
            "x + z + lab",
            labels=labels,
            total=20_000,
        )
        for family, labels in product(("gaussian", "binomial", "cox"), (60, 100))
    }


def averages_draw(task: Task, seed: int) -> dict[str, Any]:
    """Standardised risks over the whole cohort, in which most rows lack the confounder."""
    (rows, read), truth = cohort(task, seed), population(task)[3]
    res = task.fit(rows[read], rows[~read], seed)
    given = rows.assign(x=rows["x"].where(read), older=rows["z"] > 0)
    tables = [
        res.avg_predictions(given),
        res.avg_predictions(given, {"z": 0}),
        res.avg_comparisons(given, "z", [0, 1]),
        res.avg_predictions(given, by="older")[1:],
        res.avg_predictions(given, by="x")[1:],
    ]

    def risk(rows: pd.DataFrame) -> float:
        return special.expit(np.c_[np.ones(len(rows)), rows[["x", "z", "lab"]]] @ truth).mean()

    at_0, at_1 = (risk(rows.assign(z=z)) for z in (0, 1))
    true = [risk(rows), at_0, at_1 - at_0, risk(rows[rows["z"] > 0]), risk(rows[rows["x"] == 1])]
    estimate, se, lower, upper = np.vstack([table.iloc[:, :4] for table in tables]).T
    return {"error": estimate - true, "se": se, "covered": (lower < true) & (true < upper)}


def _row(name: str, draws: dict[str, Any]) -> list[str]:
    def size(errors: Any) -> Any:
        return np.sqrt(np.mean(errors**2, axis=0))

    error, covered = size(draws["error"]), np.abs(draws["error"]) < Z * draws["se"]
    spans = (
        error / size(draws["alone"]),
        error / size(draws["raking"]),
        np.median(draws["se"], axis=0) / error,
    )
    return [
        name,
        *(f"{ratios.min():.2f}–{ratios.max():.2f}" for ratios in spans),
        mean_with_error(covered),
        f"{covered.mean(axis=0).min():.3f}",
        f"{np.mean(np.abs(draws['raking']) < Z * draws['raking se']):.3f}",
    ]


def main() -> None:
    parser = arguments(__doc__, draws=300)
    parser.add_argument("--measured", help="the path of a CSV file")
    args = parser.parse_args()
    header = "Task, Error ÷ labels', Error ÷ raking's, SE ÷ error, Coverage, Worst, Raking covers"
    tables = {"crossed": crossed(), "others": others(args.measured), "nearly exact": nearly_exact()}
    for table, tasks in tables.items():
        rows = []
        for name, task in tasks.items():
            if draws := run(f"{table}: {name}", partial(draw, task), args.draws, args.only):
                rows.append(_row(name, draws))
            for kept in (simulated, population):
                kept.cache_clear()
        publish(PAGE, table, header.split(", "), rows, keys=1)
    task = tables["crossed"]["binomial, yes-or-no, x + z, stratified"]
    if draws := run("averages", partial(averages_draw, task), args.draws, args.only):
        names = "Overall", "At z = 0", "z = 1 less z = 0", "Where z > 0", "Where x = 1"
        ratios = np.median(draws["se"], axis=0) / np.sqrt(np.mean(draws["error"] ** 2, axis=0))
        rows = list(zip(names, ratios, draws["covered"].mean(axis=0), strict=True))
        publish(PAGE, "averages", ["Average risk", "SE ÷ error", "Coverage"], rows)


if __name__ == "__main__":
    main()
