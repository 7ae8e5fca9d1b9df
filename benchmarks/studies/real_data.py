"""Coverage when rows are drawn with replacement from a fully labeled table.

With no --csv, this runs the bundled data and the harder cases made from it.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sas_glm as sas

from .. import populations
from ..populations import Population
from ..runner import (
    Draws,
    Z,
    arguments,
    mean_with_error,
    own_table_arguments,
    publish,
    rms,
    run,
    warned,
)

PAGE = Path(__file__).with_suffix(".md")
LABELS = (200, 500)
BUNDLED = {
    "Diabetes": (populations.diabetes, LABELS, "calibrated"),
    "Diabetes, paper's variance": (populations.diabetes, (500,), "paper"),
    "BMI": (populations.bmi, LABELS, "calibrated"),
    "Overdispersed counts": (populations.counts, LABELS, "calibrated"),
    "Useless surrogates": (populations.useless, LABELS, "calibrated"),
    "Level in 1% of rows": (populations.rare_level, (500, 1500), "calibrated"),
}


def draw(population: Population, n: int, cov_type: str, seed: int) -> dict[str, Any]:
    labeled, _ = population.draw(seed, n)
    record = population.score(population.fit(seed, n, cov_type=cov_type))
    record["glm"] = population.slope_error(population.glm(labeled).params)
    if population is populations.useless():
        alone = sas.fit_supervised(population.formula, labeled, random_state=seed)
        record["supervised"] = population.slope_error(alone.params.reindex(population.beta.index))
    return record


def ppi_guesses(population: Population) -> pd.DataFrame:
    """Each surrogate column, as a prediction of the outcome between 0 and 1."""
    surrogates = [name.strip() for name in population.formula.partition("|")[2].split("+")]
    columns = pd.get_dummies(population.rows[surrogates], dtype=float)
    columns = columns.loc[:, columns.corrwith(population.rows[population.outcome]) > 0]
    return (columns - columns.min()) / (columns.max() - columns.min())


def ppi_errors(function: Any, population: Population, guess: pd.Series, seed: int) -> Any:
    """The slopes' errors, for each estimate or end that a function of PPI++ gives from 500 labels.

    A draw on which it fails is NaN, and does not count against it.
    """
    labeled, unlabeled = population.draw(seed, 500)
    sd = population.x.std(ddof=0).replace(0, 1)
    x = ((population.x - population.x.mean()) / sd).assign(Intercept=1.0)
    given = x.loc[labeled.index], labeled[population.outcome], guess[labeled.index]
    given += x.loc[unlabeled.index], guess[unlabeled.index]
    try:
        found = function(*(part.to_numpy(dtype=float) for part in given))
    except np.linalg.LinAlgError:
        found = np.full((2, len(sd)), np.nan)
    return [population.slope_error(own / sd) for own in np.atleast_2d(found)]


def ppi_draw(population: Population, seed: int) -> dict[str, Any]:
    from ppi_py import ppi_logistic_pointestimate

    return {
        str(name): ppi_errors(ppi_logistic_pointestimate, population, guess, seed)[0]
        for name, guess in ppi_guesses(population).items()
    }


def ppi_interval_draw(population: Population, column: str, seed: int) -> dict[str, Any]:
    from ppi_py import ppi_logistic_ci

    interval = partial(ppi_logistic_ci, alpha=0.05)
    lower, upper = ppi_errors(interval, population, ppi_guesses(population)[column], seed)
    return {"covered": np.where(np.isnan(lower), np.nan, (lower <= 0) & (upper >= 0))}


def coverage_row(label: str, n: int, draws: Draws) -> list[Any]:
    covered = abs(draws["z"]) < Z
    return [
        label,
        n,
        covered[:, 0].mean(),
        np.mean(abs(draws["z_centred"]) < Z),
        covered[:, 1:].mean(axis=0).min(),
        mean_with_error(covered),
        mean_with_error(draws["patients"]),
    ]


def error_row(label: str, n: int, draws: Draws) -> list[Any]:
    supervised = rms(draws["supervised"]) if "supervised" in draws else ""
    return [label, n, rms(draws["slopes"]), rms(draws["glm"]), supervised]


def main() -> None:
    parser = own_table_arguments(arguments(__doc__, draws=400))
    parser.add_argument("--ppi", action="store_true", help="compare with PPI++ at 500 labels")
    args = parser.parse_args()
    cases, name = BUNDLED, "bundled"
    if args.csv:
        if not args.formula:
            parser.error("--csv needs --formula")
        own = Population(pd.read_csv(args.csv), args.formula, args.family, total=args.rows)
        cases, name = {args.name: (lambda: own, LABELS, "calibrated")}, args.name

    show = partial(publish, PAGE)
    coverage, error, rare, results = [], [], [], {}
    for label, (population, sizes, cov_type) in cases.items():
        for n in sizes:
            draws = run(
                f"real {label} {n}", partial(draw, population(), n, cov_type), args.draws, args.only
            )
            if not draws:
                continue
            results[label, n] = draws
            if population is populations.rare_level:
                level = population().beta.index.get_loc("group[T.rare]")
                covered, quiet = abs(draws["z"][:, level]) < Z, ~warned(draws, "group[T.rare]")
                rare.append(
                    [
                        n,
                        1 - quiet.mean(),
                        covered.mean(),
                        f"{covered[quiet].sum()} of {quiet.sum()}",
                    ]
                )
            coverage.append(coverage_row(label, n, draws))
            if cov_type == "calibrated":
                error.append(error_row(label, n, draws))
    intercepts = ["Intercept", "Centred intercept"]
    rest = ["Worst slope", "Mean, coefficients", "Mean, patients"]
    show(f"{name} coverage", ["Data", "Labels", *intercepts, *rest], coverage, keys=2)
    show(
        f"{name} error",
        ["Data", "Labels", "SAS", "Labels-only GLM", "`fit_supervised`"],
        error,
        keys=2,
    )
    if rare:
        show("rare level", ["Labels", "Draws warned", "Covered", "Covered when not warned"], rare)
    if args.ppi:
        label, (population, *_) = next(iter(cases.items()))
        ppi = run(f"ppi {label}", partial(ppi_draw, population()), args.draws)
        best = min(ppi.keys() - {"warnings"}, key=lambda column: rms(ppi[column]))
        ours = results[label, 500]
        ends = run(f"ppi ends {label}", partial(ppi_interval_draw, population(), best), args.draws)
        rows = [
            ["SAS", rms(ours["slopes"]), np.mean(abs(ours["z"][:, 1:]) < Z)],
            [f"PPI++ with `{best}`", rms(ppi[best]), np.nanmean(ends["covered"])],
            ["Labels-only GLM", rms(ours["glm"]), ""],
        ]
        show(f"{name} ppi", ["Method", "Error", "Coverage"], rows)


if __name__ == "__main__":
    main()
