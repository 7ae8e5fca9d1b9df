"""Trying to break the population interval, and the variants that were weighed."""

from functools import cache, partial
from typing import Any

import numpy as np

import sas_glm as sas

from . import paper, populations
from .intervals import risk_intervals
from .populations import Gaussians
from .runner import Draws, Z, arguments, mean_with_error, publish, run

SETTING = ("I", "dense", "strong")


def paper_draw(n: int, surrogates: slice, seed: int) -> dict[str, Any]:
    data = sas.simulate(*SETTING, n_labeled=n, random_state=seed)
    formula = f"y ~ . | {' + '.join(f's{j}' for j in range(1, 101)[surrogates])}"
    withheld = [f"s{j}" for j in range(1, surrogates.start + 1)]
    res = sas.fit(formula, data.labeled.drop(columns=withheld), data.unlabeled, random_state=seed)
    test, x, _, beta = paper.held_out(SETTING)
    return risk_intervals(res, test.head(500), x[:500] @ beta)


def draw(population: Any, seed: int, **options: Any) -> dict[str, Any]:
    return risk_intervals(population().fit(seed, 500, 10_000, **options), *population().patients())


def gaussians(**design: Any) -> Any:
    return partial(draw, cache(partial(Gaussians, **design)))


CASES = {
    "Useless surrogates": partial(paper_draw, 500, slice(1, None)),
    "200 labels": partial(paper_draw, 200, slice(0, None)),
    "Dense imputation model": gaussians(q=100, noise=7),
    "5% outcome": gaussians(intercept=-3.4, noise=1.5),
    "Gaussian": gaussians(family="gaussian"),
    "Poisson": gaussians(family="poisson", strength=0.5),
    "NHANES narrow": partial(draw, populations.diabetes),
    "NHANES wide": partial(draw, populations.diabetes_wide),
    "NHANES wide, relaxed imputer": partial(draw, populations.diabetes_wide, imputer="relaxed"),
}


def fifths(draws: Draws, covered: Any) -> list[float]:
    fifth = np.argsort(np.argsort(draws["truth"][0])) * 5 // covered.shape[1]
    return [covered[:, fifth == i].mean() for i in range(5)]


def variants(draws: Draws) -> dict[str, Any]:
    """Which patients each candidate covers."""
    error = draws["penalized"] - draws["truth"]
    plain = np.sqrt(draws["base"])[:, None]
    leverage = np.sqrt((1 + draws["individual_se"] ** 2 / draws["typical"][:, None]) / 2)
    # The line through the debiased predictions, as a function of the penalised ones.
    lines = [
        np.linalg.lstsq(design := np.vander(penalized, 2), debiased)[0] @ design.T
        for penalized, debiased in zip(draws["penalized"], draws["debiased"], strict=True)
    ]
    return {
        "Plain": abs(error) < Z * plain,
        "+ leverage": abs(error) < Z * plain * leverage,
        "+ leverage, recalibrated centre": abs(lines - draws["truth"]) < Z * plain * leverage,
        "+ leverage, curvature (kept)": abs(error) < Z * draws["population_se"],
    }


def main() -> None:
    args = arguments(__doc__, draws=100).parse_args()
    results = {
        ", ".join(s): paper.sas_draws(s, 2 * args.draws, args.only) for s in paper.printed.AUC
    }
    results |= {k: run(f"population {k}", case, args.draws, args.only) for k, case in CASES.items()}
    table, tried, names = [], [], []
    for label, draws in results.items():
        if not draws:
            continue
        candidates = variants(draws)
        names, covered = list(candidates), list(candidates.values())[-1]
        population, individual = draws["population_se"].mean(), draws["individual_se"].mean()
        individual_covered = abs(draws["debiased"] - draws["truth"]) < Z * draws["individual_se"]
        table.append(
            [
                label,
                mean_with_error(covered),
                np.quantile(covered.mean(axis=1), 0.1),
                " ".join(f"{value:.2f}" for value in fifths(draws, covered)),
                f"{2 * Z * population:.2f}",
                f"{2 * Z * individual:.2f}",
                f"{individual / population:.2f}",
                individual_covered.mean(),
            ]
        )
        if label in CASES:
            tried.append([label, *(min(fifths(draws, each)) for each in candidates.values())])
    header = ["Case", "Coverage", "10th percentile", "By fifth of true risk", "Width"]
    header += ["Individual width", "Ratio", "Individual coverage"]
    publish("validation.md", "population", header, table)
    publish("validation.md", "population variants", ["Case", *names], tried)


if __name__ == "__main__":
    main()
