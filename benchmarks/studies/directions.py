"""Coverage with under ten rows for each column, where the direction is penalised.

With --csv, the table is drawn at --labels and --rows. If they are equal, it is fitted by
`fit_supervised`.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sas_glm as sas

from .. import populations
from ..populations import Gaussians, Population
from ..runner import Z, arguments, cases, mean_with_error, own_table_arguments, publish, run, warned

PAGE = Path(__file__).with_suffix(".md")
PATIENTS = 10


def measure(res: sas.SASResult, beta: pd.Series, x: pd.DataFrame, patients: Any) -> dict[str, Any]:
    """Which intervals cover. `x` has typical rows of the design, and `patients` their frame."""
    kept = res.params_penalized.dropna().index
    largest = (beta * x.std()).abs()[kept].nlargest(3).index
    table = res.tidy(terms=["Intercept", *largest])
    covered = abs(table["estimate"] - beta[table.index]) < Z * table["std_err"]
    frame = res.get_prediction(patients[:PATIENTS]).summary_frame()
    error = frame["linear"].to_numpy() - (x[:PATIENTS] @ beta).to_numpy()
    centre = x.mean()
    at_centre = res.t_test(centre[kept])
    return {
        "centred": abs(at_centre.effect[0] - centre @ beta) < Z * at_centre.sd[0],
        "intercept": covered.iloc[0],
        "largest": covered.iloc[1:].mean(),
        "patients": np.mean(abs(error) < Z * frame["linear_se"]),
    }


def table_draw(population: Population, seed: int) -> dict[str, Any]:
    if population.labels == population.total:
        labeled, options = population.draw(seed)[0], {"family": population.family}
        res = sas.fit_supervised(population.formula, labeled, random_state=seed, **options)
    else:
        res = population.fit(seed)
    rows = population.rows.sample(2000, random_state=seed, replace=True)
    return measure(res, population.beta, population.x.loc[rows.index], rows)


def gaussian_draw(population: Gaussians, n: int, total: int, seed: int) -> dict[str, Any]:
    rows, beta = population.rows(10**6 + seed, 200)[0], population.beta
    return measure(population.fit(seed, n, total), beta, rows.assign(Intercept=1)[beta.index], rows)


def paper_draw(setting: tuple[str, str, str], seed: int) -> dict[str, Any]:
    data = sas.simulate(*setting, n_total=700, random_state=seed)
    res, rows = sas.fit_supervised(data.formula, data.labeled, random_state=seed), data.unlabeled
    return measure(res, data.beta, rows.assign(Intercept=1)[data.beta.index], rows)


DEFAULTS = {
    "Bundled products, 300 labels of 1,100": lambda: partial(
        table_draw, replace(populations.diabetes_wide(), labels=300, total=1100)
    ),
    "Paper's design, 500 labels alone": lambda: partial(paper_draw, ("II", "dense", "strong")),
    "400 columns, 3 matter, 150 labels of 300": lambda: partial(
        gaussian_draw, Gaussians(p=400, signals=3, strength=1.2), 150, 300
    ),
    "400 columns, all matter, 150 labels of 300": lambda: partial(
        gaussian_draw, Gaussians(p=400, signals=400, strength=1.2), 150, 300
    ),
}


def main() -> None:
    args = own_table_arguments(arguments(__doc__, draws=100)).parse_args()
    rows = []
    for name, case in cases(args, DEFAULTS).items():
        draws = run(
            f"directions {name}", partial(table_draw, case()) if args.csv else case(), args.draws
        )
        covered = (
            mean_with_error(draws[key]) for key in ("intercept", "centred", "largest", "patients")
        )
        rows.append(
            [name, len(draws["patients"]), *covered, f"{warned(draws, 'Do not trust').mean():.2f}"]
        )
    header = [
        "Population",
        "Draws",
        "Intercept",
        "Centred intercept",
        "Three largest slopes",
        "Patients",
        "Warned",
    ]
    publish(PAGE, "directions", header, rows, keys=1)


if __name__ == "__main__":
    main()
