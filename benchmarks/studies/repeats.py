"""What `n_repeats` buys: the same patients and labels, fitted on ten different splits.

The splits are fitted one at a time with the guided imputer, and pooled here as a fit pools
them. Every split of a draw has the same sampling error, so few draws are needed. With --csv the
squared errors are left out, as a table of rare codes has no finite GLM to be the truth.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sas_glm as sas

from ..populations import Population, bmi, codes, diabetes, diabetes_wide
from ..runner import Draws, arguments, cases, own_table_arguments, publish, ratio_with_error, run

PAGE = Path(__file__).with_suffix(".md")
SPLITS = 10
LABELS = (200, 500, 1000)
POPULATIONS = {
    "Diabetes": diabetes,
    "BMI": bmi,
    "Diabetes, wide": diabetes_wide,
    "Simulated codes": codes,
}


def draw(population: Population, labels: int, seed: int) -> dict[str, Any]:
    frames = population.draw(seed, labels)
    options = {"family": population.family, "weights": population.weights, "imputer": "guided"}
    fits = [
        sas.fit(population.formula, *frames, random_state=SPLITS * seed + split, **options)
        for split in range(SPLITS)
    ]
    return {
        "names": list(fits[0].params.index[1:]),
        "slopes": [res.params.iloc[1:] for res in fits],
        "se": [res.bse.iloc[1:] for res in fits],
    }


def spread_and_width(draws: Draws) -> list[str]:
    """Arrays are (draws, splits, slopes). A slope that some split could not estimate is NaN."""
    within = np.mean(draws["se"] ** 2, axis=1)
    spread = np.sqrt(draws["slopes"].var(axis=1, ddof=1) / within)
    pooled_se = np.sqrt(within + draws["slopes"].var(axis=1))
    width = pooled_se / draws["se"].mean(axis=1)
    figures = np.nanmedian(spread), np.nanquantile(spread, 0.95), np.nanmedian(width)
    return [f"{figure:.2f}" for figure in figures]


def squared_errors(population: Population, draws: Draws) -> list[str]:
    """With three repeats and with ten, over that with one. Each slope is in its usual SEs."""
    truth = population.beta[draws["names"][0]].to_numpy()
    errors = (draws["slopes"] - truth) / np.nanmedian(draws["se"], axis=(0, 1))

    def of_mean(repeats: int) -> Any:
        """Each draw's squared error, averaged over every choice of this many of its splits."""
        from_splitting = errors.var(axis=1, ddof=1) * (1 / repeats - 1 / SPLITS)
        return np.nanmean(errors.mean(axis=1) ** 2 + from_splitting, axis=1)

    return [ratio_with_error(of_mean(repeats), of_mean(1)) for repeats in (3, SPLITS)]


def main() -> None:
    args = own_table_arguments(arguments(__doc__, draws=5)).parse_args()
    rows = []
    for name, case in cases(args, POPULATIONS).items():
        population = case()
        for labels in LABELS:
            draws = run(f"splits {name} {labels}", partial(draw, population, labels), args.draws)
            size = f"{population.total:,} × {draws['slopes'].shape[-1]}"
            errors = ["", ""] if args.csv else squared_errors(population, draws)
            rows.append([name, f"{labels:,}", size, args.draws, *spread_and_width(draws), *errors])
    header = ["Population", "Labels", "Rows × slopes", "Draws", "Spread, median"]
    header += ["Spread, 95th percentile", "Width, 10", "Squared error, 3", "Squared error, 10"]
    publish(PAGE, "repeats", header, rows, keys=2)


if __name__ == "__main__":
    main()
