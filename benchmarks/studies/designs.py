"""Coverage with clusters, offsets and sampling weights, and the gain from choosing charts.

With --csv and --weights this runs the study of weights on that table. With --csv alone it
runs the choice of charts.
"""

import re
from collections.abc import Callable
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

PAGE = Path(__file__).with_suffix(".md")
PILOT, WAVE = 150, 350
VISITS = "y ~ age + sex + group + lab | s"


def visits(seed: int, patients: int, mean_size: float) -> pd.DataFrame:
    """Patients with unequal numbers of visits, who carry their own risk and their own coding."""
    rng = np.random.default_rng([seed, patients])
    patient = np.repeat(np.arange(patients), rng.geometric(1 / mean_size, patients))
    age, sex, group, frailty, habit, level = rng.normal(size=(6, patients))[:, patient]
    rows = pd.DataFrame({"patient": patient, "age": age, "sex": sex > 0, "group": group > 0.5})
    rows["lab"] = 0.8 * level + 0.6 * rng.normal(size=len(rows))
    eta = -1 + rows[["age", "sex", "group", "lab"]].astype(float) @ [0.8, -0.5, 0.4, 0.5]
    rows["y"] = rng.binomial(1, special.expit(eta + 2.5 * frailty))
    return rows.assign(s=rows["y"] + 0.4 * habit + 0.4 * rng.normal(size=len(rows)))


@cache
def visits_truth() -> pd.Series:
    return Population(visits(10**6, 1_000_000, 1.0), VISITS).beta


def cluster_draw(whole_patients: bool, seed: int) -> dict[str, Any]:
    rows = visits(seed, 2000, 5) if whole_patients else visits(seed, 200, 30)
    chosen = rows["patient"] < 120
    if not whole_patients:
        chosen = np.random.default_rng(seed).permutation(len(rows)) < 900
    fit = partial(sas.fit, VISITS, rows[chosen], rows[~chosen], random_state=seed)
    return _both(fit(cluster="patient"), fit(), visits_truth().to_numpy())


def follow_up_draw(seed: int) -> dict[str, Any]:
    """Negative binomial counts, with sicker patients followed for longer."""
    rng, beta = np.random.default_rng(seed), np.array([-0.5, 0.5, -0.3, 0.2, 0, 0.4])
    rows = pd.DataFrame(rng.normal(size=(10_000, 5)), columns=list("abcde"))
    rows["e"] = rows["e"] > 0.5
    rate = np.exp(beta[0] + rows.astype(float) @ beta[1:])
    rows["years"] = np.exp(0.5 + 0.2 * rows["a"] + 0.7 * rng.normal(size=len(rows)))
    rows["y"] = rng.poisson(rate * rows["years"] * rng.gamma(2, 0.5, len(rows)))
    rows["s"] = np.log(
        (0.5 + rng.binomial(rows["y"], 0.7) + rng.poisson(0.3 * rows["years"])) / rows["years"]
    )
    fits = (
        sas.fit(f"y ~ a + b + c + d + e{offset} | s", rows[:500], rows[500:], family="poisson")
        for offset in (" + offset(np.log(years))", "")
    )
    return _both(*fits, beta)


@cache
def weighted_diabetes() -> Population:
    """The bundled data, as if people who report diabetes had been oversampled threefold."""
    rows = populations.diabetes().rows
    weight = np.where(rows["told_diabetes"] == "yes", 1, 3) * (1 + (rows["sex"] == "male"))
    return Population(rows.assign(weight=weight), populations.diabetes().formula, weights="weight")


def weights_draw(population: Population, seed: int) -> dict[str, Any]:
    fits = population.fit(seed), population.fit(seed, weights=None)
    return _both(*fits, population.beta[fits[0].params.index].to_numpy())


def _both(allowed: sas.SASResult, ignored: sas.SASResult, truth: Any) -> dict[str, Any]:
    return {k: (f.params - truth) / f.bse for k, f in (("z", allowed), ("ignored", ignored))}


def choice_draw(population: Population, seed: int) -> dict[str, Any]:
    rows = population.draw(seed, population.total)[0].reset_index(drop=True)
    fit = partial(sas.fit, population.formula, family=population.family, random_state=seed)
    labeled, rest = rows[:PILOT], rows[PILOT:]
    random, beta = fit(rows[: PILOT + WAVE], rows[PILOT + WAVE :]), population.beta
    try:
        wave = fit(labeled, rest).select_labels(labeled, rest, WAVE, random_state=seed)
    except sas.SASError:  # A pilot with too few events can only be followed by random charts.
        chosen, expected = random, random.bse
    else:
        both = pd.concat([wave.labeled, wave.selected])
        chosen, expected = fit(both, wave.unlabeled, label_prob="label_prob"), wave.expected["se"]
    return {
        "chosen": np.mean(population.slope_error(chosen.params[beta.index]) ** 2),
        "random": np.mean(population.slope_error(random.params[beta.index]) ** 2),
        "z": ((chosen.params - beta) / chosen.bse)[beta.index],
        "expected": np.median(expected / chosen.bse),
    }


DESIGNS: dict[str, Callable[[int], dict[str, Any]]] = {
    "Clusters, whole patients reviewed": partial(cluster_draw, True),
    "Clusters, single visits reviewed": partial(cluster_draw, False),
    "Counts with unequal follow-up": follow_up_draw,
    "Bundled diabetes, made-up weights": lambda seed: weights_draw(weighted_diabetes(), seed),
}
CHOICES = {
    "Bundled diabetes": populations.diabetes,
    "10% outcome, count surrogates": populations.count_surrogates,
}


def coverage(z: Any) -> list[Any]:
    return [mean_with_error(abs(z) < Z), np.mean(abs(z) < Z, axis=0).min()]


def main() -> None:
    args = own_table_arguments(arguments(__doc__, draws=400)).parse_args()
    designs = {k: draw for k, draw in DESIGNS.items() if re.search(args.only, k) and not args.csv}
    choices = cases(args, CHOICES)
    if args.csv and args.weights:
        designs, choices = {args.name: partial(weights_draw, choices[args.name]())}, {}
    rows = []
    for name, draw in designs.items():
        draws = run(f"designs {name}", draw, args.draws)
        rows.append([name, *coverage(draws["z"]), np.mean(abs(draws["ignored"]) < Z)])
    header = ["Design", "Mean coverage", "Worst coefficient", "Mean, design ignored"]
    publish(PAGE, "designs", header, rows, keys=1)
    rows = []
    for name, case in choices.items():
        draws = run(f"choice {name}", partial(choice_draw, case()), args.draws)
        ratio = ratio_with_error(draws["chosen"], draws["random"])
        rows.append([name, ratio, *coverage(draws["z"]), f"{np.median(draws['expected']):.2f}"])
    header = ["Population", "Squared error, over random", "Mean coverage", "Worst coefficient"]
    publish(PAGE, "choice", [*header, "Expected SE, over actual"], rows, keys=1)


if __name__ == "__main__":
    main()
