"""`sas.mean`: coverage and error, PPI++ beside it, and plans for a margin.

With no --csv, this runs the bundled data. With one, --formula is that of `sas.mean`.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sas_glm as sas

from ..runner import Draws, Z, arguments, mean_with_error, publish, ratio_with_error, run

PAGE = Path(__file__).with_suffix(".md")
show = partial(publish, PAGE, keys=1)
SURROGATES = "told_diabetes + takes_pills + takes_insulin"
GUESS = "I(0.03 + 0.6 * coded)"
CODED, UNCODED = 170, 330
"""The charts that a stratified review draws."""
LOST = 0.35, 0.08
"""The shares of the coded charts, and of the others, that cannot be read."""


@dataclass
class Table:
    """A fully labeled table, drawn from with replacement. Its own means are the truth.

    The outcome, the groups and the surrogates of `formula` are plain columns.
    """

    rows: pd.DataFrame
    formula: str
    labels: int = 500
    total: int = 6000
    first_seed: int = 0

    def __post_init__(self) -> None:
        self.outcome, rest = map(str.strip, self.formula.split("~"))
        self.group, surrogates = map(str.strip, rest.split("|"))
        self.surrogates = [name.strip() for name in surrogates.split("+")]
        used = {self.outcome, self.group, *self.surrogates}
        self.rows = self.rows.dropna(subset=list(used & set(self.rows))).reset_index(drop=True)

    @cached_property
    def truth(self) -> pd.Series:
        return self.plain_means(self.rows)

    def plain_means(self, rows: pd.DataFrame, weight: Any = 1.0) -> pd.Series:
        """By (group, class), with the overall row first. A number is its own one class."""
        y = rows[self.outcome]
        targets = pd.get_dummies(y) if y.dtype == "category" else y.to_frame()
        weight = pd.Series(weight, rows.index)
        sums = targets.mul(weight, axis=0)
        means = (sums.sum() / weight.sum()).to_frame("All").T
        if self.group != "1":
            groups = rows[self.group].astype(object)
            by_group = sums.groupby(groups).sum().div(weight.groupby(groups).sum(), axis=0)
            means = pd.concat([means, by_group])
        return means.stack()

    def draw(self, seed: int) -> tuple[pd.DataFrame, np.random.Generator]:
        rng = np.random.default_rng([self.first_seed + seed, self.labels, self.total])
        places = rng.integers(len(self.rows), size=self.total)
        return self.rows.iloc[places].reset_index(drop=True), rng

    def hidden(self, rows: pd.DataFrame) -> pd.DataFrame:
        return rows.drop(columns=self.outcome)

    def score(self, found: pd.DataFrame, alone: pd.Series) -> dict[str, Any]:
        """A class that no label had counts as a share of zero, with no interval."""
        if found.index.nlevels == 1:
            found = found.set_index(pd.Index([self.outcome] * len(found)), append=True)
        found, truth = found.reindex(self.truth.index, fill_value=0), self.truth
        return {
            "error": found["estimate"] - truth,
            "covered": (found["ci_lower"] <= truth + 1e-12) & (truth <= found["ci_upper"]),
            "alone": alone.reindex(truth.index, fill_value=0) - truth,
        }


def random_draw(table: Table, seed: int) -> dict[str, Any]:
    rows, _ = table.draw(seed)
    labeled, unlabeled = rows[: table.labels], table.hidden(rows[table.labels :])
    found = sas.mean(table.formula, labeled, unlabeled, random_state=seed)
    return table.score(found, table.plain_means(labeled))


def review_draw(table: Table, seed: int) -> dict[str, Any]:
    """Fixed numbers of coded and uncoded charts are drawn, and more of the coded are lost."""
    rows, rng = table.draw(seed)
    strata, wanted = rows.groupby("coded")["coded"], np.where(rows["coded"], CODED, UNCODED)
    rows, drawn = rows.assign(chance=wanted / strata.transform("size")), strata.cumcount() < wanted
    read = drawn & (rng.random(len(rows)) > np.where(rows["coded"], *LOST))
    sheet = rows.assign(**{table.outcome: rows[table.outcome].where(read)})[drawn]
    unlabeled = table.hidden(rows[~drawn])
    found = sas.mean(table.formula, sheet, unlabeled, label_prob="chance", random_state=seed)
    stands_for = 1 / read.groupby(rows["coded"]).transform("mean")
    return table.score(found, table.plain_means(rows[read], stands_for[read]))


def ppi_draw(table: Table, seed: int) -> dict[str, Any]:
    """The error of PPI++ with each surrogate column in turn as its prediction.

    It keeps its weight on the prediction from 0 to 1. So that this never binds, each column is
    first turned and scaled by its regression on the whole table, which a user could not do.
    """
    from ppi_py import ppi_mean_pointestimate

    (rows, _), n, y = table.draw(seed), table.labels, table.rows[table.outcome]
    whole = pd.get_dummies(table.rows[table.surrogates], dtype=float)
    drawn = pd.get_dummies(rows[table.surrogates], dtype=float).reindex(columns=whole.columns)
    errors = {}
    for name, column in whole.items():
        guess = drawn[name].fillna(0).to_numpy() * column.cov(y) / column.var()
        labels = rows[table.outcome].to_numpy(float)[:n]
        errors[str(name)] = ppi_mean_pointestimate(labels, guess[:n], guess[n:])[0] - y.mean()
    return errors


def plan_draw(table: Table, seed: int) -> dict[str, Any]:
    """Planned and actual margins for `table.labels` charts, by each way of planning."""
    rows, n, terms = table.draw(seed)[0], table.labels, "prevalence"
    mean = partial(sas.mean, table.formula, random_state=seed)
    plan = sas.plan_study(f"{GUESS} ~ age", table.hidden(rows))
    pilot = rows[: n // 2], table.hidden(rows[n // 2 :])
    fit = sas.fit(f"{table.outcome} ~ age | coded", *pilot, random_state=seed)
    first = plan.select_labels(n, terms, seed)
    second = fit.select_labels(*pilot, n - n // 2, terms, seed)

    def after(wave: sas.Wave) -> pd.DataFrame:
        drawn = pd.concat([wave.labeled, wave.selected])
        drawn[table.outcome] = rows[table.outcome]
        return mean(drawn, wave.unlabeled, label_prob="label_prob")

    at_random = mean(rows[:n], table.hidden(rows[n:]))
    planned = [plan.plan_labels(n, terms=terms), first.expected]
    planned += [fit.plan_labels(n, terms=terms), second.expected]
    found = pd.concat([at_random, after(first), at_random, after(second)])
    truth = table.truth.iloc[0]
    return {
        "planned": [Z * own["se"].iloc[0] for own in planned],
        "actual": (found["ci_upper"] - found["ci_lower"]) / 2,
        "error": found["estimate"] - truth,
        "covered": (found["ci_lower"] <= truth) & (truth <= found["ci_upper"]),
    }


def error_ratio(ours: Any, theirs: Any) -> str:
    """The ratio of two root mean squared errors, with its Monte Carlo standard error."""
    above, below = (np.square(e).reshape(len(e), -1).mean(axis=1) for e in (ours, theirs))
    ratio = above.mean() / below.mean()
    return mean_with_error(np.sqrt(ratio) + (above - ratio * below) / below.mean() / 2 / ratio**0.5)


def report_coverage(name: str, table: Table, draws: Draws) -> None:
    overall = table.truth.index.get_level_values(0) == "All"
    rows = []
    for part, cells in (("overall", overall), ("by group", ~overall)):
        if not cells.any():
            continue
        covered, error, alone = (draws[key][:, cells] for key in ("covered", "error", "alone"))
        each = covered.mean(axis=0)
        worst = np.sqrt(np.max(np.sum(error**2, 0) / np.maximum(np.sum(alone**2, 0), 1e-12)))
        coverage = [mean_with_error(covered), f"{each.min():.3f} to {each.max():.3f}"]
        rows.append([f"{name}, {part}", cells.sum(), *coverage, error_ratio(error, alone), worst])
    header = ["Study", "Rows", "Coverage", "Range", "Error over the labels' alone", "Worst row"]
    show("means", header, rows)


def report_ppi(name: str, ours: Draws, ppi: Draws) -> None:
    best = min(ppi.keys() - {"warnings"}, key=lambda column: np.sum(ppi[column] ** 2))
    row = [name, f"`{best}`", error_ratio(ours["error"][:, 0], ppi[best])]
    show("means ppi", ["Study", "Best surrogate", "Error over PPI++'s"], [row])


def report_plans(draws: Draws) -> None:
    ways = [f"{how}, {charts}" for how in ("A guess", "A pilot") for charts in ("random", "chosen")]
    rows = []
    for j, way in enumerate(ways):
        planned, actual, error, covered = (
            draws[key][:, j] for key in ("planned", "actual", "error", "covered")
        )
        margins = (f"{100 * v:.2f}" for v in (planned.mean(), actual.mean(), Z * error.std()))
        rows.append([way, *margins, ratio_with_error(planned, actual), covered.mean()])
    header = ["Plan, charts", "Planned", "Actual", "1.96 SD", "Planned over actual", "Coverage"]
    show("means plans", header, rows)


def main() -> None:
    parser = arguments(__doc__, draws=400)
    parser.add_argument("--csv", help="a table whose outcome is known on every row")
    parser.add_argument("--formula", help="the call for --csv, made of plain columns")
    parser.add_argument("--categories", nargs="*", default=[], help="columns that hold classes")
    parser.add_argument("--name", default="Own table", help="names the runs and rows of --csv")
    parser.add_argument("--first-seed", type=int, default=0, help="to develop on other draws")
    args = parser.parse_args()
    if args.csv and not args.formula:
        parser.error("--csv needs --formula")
    make = partial(Table, first_seed=args.first_seed)

    def draws_of(name: str, draw: Any, table: Table) -> Draws:
        return run(f"means {name}", partial(draw, table), args.draws, args.only)

    nhanes = sas.datasets.load_nhanes()
    nhanes["coded"] = 1 * (nhanes["told_diabetes"] == "yes")
    studies = {
        "High HbA1c": (random_draw, make(nhanes, f"high_hba1c ~ 1 | {SURROGATES} + age")),
        "BMI": (random_draw, make(nhanes, "bmi ~ 1 | reported_bmi + age + sex")),
        "High HbA1c, one code": (random_draw, make(nhanes, "high_hba1c ~ 1 | coded")),
        "BMI, one surrogate": (random_draw, make(nhanes, "bmi ~ 1 | reported_bmi")),
        "Lost charts": (review_draw, make(nhanes, "high_hba1c ~ coded | takes_pills + age")),
    }
    if args.csv:
        rows = pd.read_csv(args.csv).astype(dict.fromkeys(args.categories, "category"))
        studies = {args.name: (random_draw, make(rows, args.formula))}
    for name, (draw, table) in studies.items():
        if not (draws := draws_of(name, draw, table)):
            continue
        report_coverage(name, table, draws)
        if len(table.truth) == 1 and (ppi := draws_of(f"{name} ppi", ppi_draw, table)):
            report_ppi(name, draws, ppi)
    planned = make(nhanes, "high_hba1c ~ 1 | coded + age")
    if not args.csv and (draws := draws_of("plans", plan_draw, planned)):
        report_plans(draws)


if __name__ == "__main__":
    main()
