"""Planning from a guess, waves of whole patients, and how many charts a pilot asks for.

With --csv, the plan is for that table, and --guess is the left side of its formula.
"""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from .. import populations
from ..populations import Population
from ..runner import (
    Z,
    arguments,
    cases,
    mean_with_error,
    own_table_arguments,
    publish,
    ratio_with_error,
    run,
)
from . import designs

PAGE = Path(__file__).with_suffix(".md")
show = partial(publish, PAGE)
CHARTS = 400


@cache
def rare_outcome() -> Population:
    """A 2% outcome, with a code that finds 80% of cases and is right half the time."""
    rng, size = np.random.default_rng(0), 400_000
    rows = pd.DataFrame(rng.normal(size=(size, 4)), columns=list("abcd"))
    rows["y"] = rng.binomial(1, special.expit(-4.3 + rows @ [0.7, -0.5, 0.3, 0]))
    rows["coded"] = rng.binomial(1, np.where(rows["y"], 0.8, 0.017))
    rows["notes"] = np.log1p(rng.poisson(0.3 + 1.5 * rows["y"]))
    return Population(rows, "y ~ a + b + c + d | coded + notes", total=20_000)


GUESSES = {
    "2% outcome, a fair guess": "I(0.005 + 0.495 * coded)",
    "The same, too sure": "I(0.0005 + 0.8995 * coded)",
    "The same, a guess that is backwards": "I(0.1 - 0.05 * coded)",
}


def plan_draw(population: Population, guess: str, two_waves: bool, seed: int) -> dict[str, Any]:
    """A fit that is refused for want of events is NaN."""
    rows = population.draw(seed, population.total)[0].reset_index(drop=True)
    fit, beta = partial(sas.fit, population.formula, random_state=seed), population.beta
    plan = sas.plan_study(f"{guess} ~ {population.covariates}", rows)
    wave = plan.select_labels(CHARTS // 2 if two_waves else CHARTS, random_state=seed)
    found = {
        "events": [wave.selected[population.outcome].sum(), rows[population.outcome][:CHARTS].sum()]
    }

    def chosen() -> sas.SASResult:
        res = fit(wave.selected, wave.unlabeled, label_prob="label_prob")
        if not two_waves:
            return res
        second = res.select_labels(
            wave.selected, wave.unlabeled, CHARTS // 2, random_state=seed + 10**6
        )
        return fit(
            pd.concat([second.labeled, second.selected]), second.unlabeled, label_prob="label_prob"
        )

    for name, analyse, column in (
        ("chosen", chosen, "se"),
        ("random", lambda: fit(rows[:CHARTS], rows[CHARTS:]), "se_random"),
    ):
        try:
            table = analyse().tidy().loc[beta.index]
        except sas.SASError:
            table = pd.DataFrame(np.nan, beta.index, ["estimate", "std_err"])
        found[f"{name} z"] = (table["estimate"] - beta) / table["std_err"]
        found[f"{name} error"] = population.slope_error(table["estimate"])
        found[f"{name} planned"] = wave.expected[column][beta.index] / table["std_err"]
    return found


def plan_row(name: str, two_waves: bool, draws: dict[str, Any]) -> list[Any]:
    fitted = {k: np.isfinite(draws[f"{k} z"]).all(axis=1) for k in ("chosen", "random")}
    both = fitted["chosen"] & fitted["random"]
    squares = [np.mean(draws[f"{k} error"][both] ** 2, axis=1) for k in fitted]
    planned = [f"{np.nanmedian(draws[f'{k} planned'][:, 1:]):.2f}" for k in fitted]
    covered = abs(draws["chosen z"][fitted["chosen"]]) < Z
    return [
        name,
        "" if two_waves else "{:.0f}, {:.0f}".format(*draws["events"].mean(axis=0)),
        ", ".join(f"{1 - share.mean():.0%}" for share in fitted.values()),
        ratio_with_error(*squares),
        "" if two_waves else ", ".join(planned),
        mean_with_error(covered),
        covered.mean(axis=0).min(),
    ]


def patients_draw(seed: int) -> dict[str, Any]:
    """60 patients from a guess, and then 60 more from the fit to those."""
    rows = designs.visits(seed, 2000, 5)
    guess = "I(0.1 + 0.7 * (s > 0.5)) ~ age + sex + group + lab"
    fit = partial(
        sas.fit, designs.VISITS, cluster="patient", label_prob="label_prob", random_state=seed
    )
    first = sas.plan_study(guess, rows, cluster="patient").select_labels(60, random_state=seed)
    pilot = fit(first.selected, first.unlabeled)
    second = pilot.select_labels(first.selected, first.unlabeled, 60, random_state=seed + 10**6)
    final = fit(pd.concat([second.labeled, second.selected]), second.unlabeled)
    truth = designs.visits_truth().to_numpy()
    return {name: (res.params - truth) / res.bse for name, res in (("One", pilot), ("Two", final))}


def needed_draw(population: Population, labels: int, seed: int) -> dict[str, Any]:
    try:
        table = population.fit(seed, labels).plan_labels(width=0.4, terms="sex")
    except sas.SASError:
        return {"needed": [np.nan] * 3}
    return {"needed": table[["n_labeled_low", "n_labeled", "n_labeled_high"]].iloc[0]}


def needed_rows(population: Population, count: int, only: str) -> list[list[Any]]:
    """The truth is what pilots of 4,000 ask for."""
    large = run("needed 4000", partial(needed_draw, population, 4000), 20, only)
    rows = []
    for labels in (100, 200, 400) if large else ():
        draws = run(f"needed {labels}", partial(needed_draw, population, labels), count, only)
        low, needed, high = draws["needed"][np.isfinite(draws["needed"]).all(axis=1)].T
        truth = np.median(large["needed"][:, 1])
        middle = "{:,.0f} to {:,.0f}".format(*np.quantile(needed, [0.05, 0.95]))
        rows.append([labels, f"{truth:,.0f}", middle, np.mean((low <= truth) & (truth <= high))])
    return rows


def main() -> None:
    parser = own_table_arguments(arguments(__doc__, draws=1000))
    parser.add_argument("--guess", help="the guess for --csv")
    args = parser.parse_args()
    plans = [(name, rare_outcome, guess, False) for name, guess in GUESSES.items()]
    plans.append(("A fair guess, in two waves of 200", *plans[0][1:3], True))
    if args.csv:
        plans = [(args.name, cases(args, {})[args.name], args.guess, False)]
    rows = []
    for name, case, guess, two_waves in plans:
        task = partial(plan_draw, case(), guess, two_waves)
        if draws := run(f"plan {name}", task, args.draws, args.only):
            rows.append(plan_row(name, two_waves, draws))
    header = ["Population", "Events", "Refused", "Squared error, over random"]
    show("plans", [*header, "Planned SE, over actual", "Coverage", "Worst one"], rows, keys=1)
    if args.csv:
        return
    if draws := run("patients", patients_draw, args.draws, args.only):
        rows = [[name, *designs.coverage(draws[name])] for name in ("One", "Two")]
        show("patients", ["Waves", "Coverage", "Worst one"], rows)
    if rows := needed_rows(populations.diabetes(), args.draws // 3, args.only):
        show(
            "needed", ["Pilot", "Truly needed", "Asked for by 90% of pilots", "Range covers"], rows
        )


if __name__ == "__main__":
    main()
