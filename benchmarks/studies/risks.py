"""Patients' risks: the guided imputer against the lasso, and the two kinds of interval.

With no --csv, this runs the bundled data and the simulated populations. Wide ones get a
quarter of --draws.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from sas_glm._estimator import step

from .. import populations
from ..populations import FAMILIES, solve_glm
from ..runner import (
    Draws,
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
DEFAULTS = {
    "Paper's design": populations.Paper,
    "Simulated codes": populations.codes,
    "Bundled diabetes": populations.diabetes,
    "Bundled diabetes, probit": populations.probit,
    "Bundled BMI, Gaussian": populations.bmi,
    "Simulated counts, Poisson": populations.counts,
}
IMPUTERS = ("lasso", "guided")
PATIENTS = 4000


def measure(population: Any, patients: Any, imputer: str, seed: int) -> dict[str, Any]:
    (rows, eta), family = patients, FAMILIES[population.family]
    started = time.process_time()
    res = population.fit(seed, imputer=imputer)
    seconds, truth = time.process_time() - started, family.link.inverse(eta)
    prediction = res.get_prediction(rows)
    own, shared = prediction.summary_frame(), prediction.summary_frame(interval="population")
    known = own["linear"].notna().to_numpy()
    covered = (shared["mean_ci_lower"] <= truth) & (truth <= shared["mean_ci_upper"])
    fifth = np.argsort(np.argsort(eta)) * 5 // len(eta)
    line = np.c_[np.ones(len(eta)), shared["linear"]]
    z = ((res.params - population.beta) / res.bse).dropna()
    return {
        "seconds": seconds,
        "loss": 500 * family.deviance(truth, shared["mean"].to_numpy()) / len(eta),
        "gap": np.mean(abs(truth - shared["mean"].to_numpy())),
        "slope": solve_glm(population.family, line, truth)[1],
        "coefficients": (abs(z) < Z).mean(),
        "patients": (abs(own["linear"] - eta) < Z * own["linear_se"])[known].mean(),
        "population": covered[known].mean(),
        "fifths": [covered[known & (fifth == i)].mean() for i in range(5)],
        "widths": [(f["mean_ci_upper"] - f["mean_ci_lower"]).median() for f in (own, shared)],
    }


def draw(population: Any, patients: Any, seed: int) -> dict[str, Any]:
    return {
        f"{imputer} {name}": value
        for imputer in IMPUTERS
        for name, value in measure(population, patients, imputer, seed).items()
    }


def variance_draw(population: Any, patients: Any, seed: int) -> dict[str, Any]:
    """Patients' intervals under the paper's variance, and as each calibration is added."""

    def measured(**options: Any) -> list[float]:
        frame = population.fit(seed, **options).get_prediction(patients[0]).summary_frame()
        error, se = abs(frame["linear"] - patients[1]), frame["linear_se"]
        return [np.mean(error < Z * se), se.median(), error.median() / 0.6745]

    with mock.patch.object(step, "remainder", lambda family, sample, coef, *_: 0 * coef):
        blended = measured()
    return {"The paper's": measured(cov_type="paper"), "Blended": blended, "Calibrated": measured()}


def guided_row(name: str, binary: bool, draws: Draws) -> list[Any]:
    def both(key: str, digits: int, unit: float = 1) -> str:
        means = (unit * draws[f"{imputer} {key}"].mean() for imputer in IMPUTERS)
        return " → ".join(f"{mean:.{digits}f}" for mean in means)

    return [
        name,
        len(draws["lasso loss"]),
        both("gap", 1, 100) if binary else both("gap", 2),
        ratio_with_error(draws["guided loss"], draws["lasso loss"]),
        f"{draws['lasso slope'].mean():.2f} → {mean_with_error(draws['guided slope'], 2)}",
        both("coefficients", 3),
        both("patients", 3),
        f"{np.median(draws['guided seconds'] / draws['lasso seconds']):.1f}",
    ]


def interval_row(name: str, binary: bool, draws: Draws, imputer: str) -> list[Any]:
    widths = np.median(draws[f"{imputer} widths"], axis=0)
    fifths = draws[f"{imputer} fifths"]
    return [
        name,
        imputer,
        *(f"{100 * width:.1f}" if binary else f"{width:.2f}" for width in widths),
        mean_with_error(draws[f"{imputer} population"]),
        mean_with_error(fifths[:, fifths.mean(axis=0).argmin()]),
    ]


def variances(args: Any) -> None:
    rows = []
    for name, case in cases(args, DEFAULTS).items():
        task = partial(variance_draw, case(), case().patients(PATIENTS))
        draws = run(f"variances {name}", task, args.draws)
        for kind in ("The paper's", "Blended", "Calibrated"):
            sizes = (f"{size:.1f}" for size in np.median(draws[kind][:, 1:], axis=0))
            rows.append([name, kind, mean_with_error(draws[kind][:, 0]), *sizes])
    header = ["Population", "Variance", "Coverage", "Median SE", "Typical error"]
    publish(PAGE, "variances", header, rows, keys=2)


def main() -> None:
    parser = own_table_arguments(arguments(__doc__, draws=200))
    parser.add_argument("--variances", action="store_true", help="compare the variances instead")
    args = parser.parse_args()
    if args.variances:
        variances(args)
        return
    guided, intervals = [], []
    for name, case in cases(args, DEFAULTS).items():
        population = case()
        count = args.draws if len(population.beta) < 100 else args.draws // 4
        draws = run(
            f"risks {name}", partial(draw, population, population.patients(PATIENTS)), count
        )
        binary = population.family in ("binomial", "probit")
        guided.append(guided_row(name, binary, draws))
        intervals += [interval_row(name, binary, draws, imputer) for imputer in IMPUTERS]
    header = ["Population", "Draws", "Mean error", "Ratio of losses", "Slope"]
    header += ["Coverage, coefficients", "Coverage, patients", "Time ratio"]
    publish(PAGE, "guided", header, guided, keys=1)
    header = ["Population", "Imputer", "Individual width", "Population width"]
    header += ["Its coverage", "Its worst fifth"]
    publish(PAGE, "population", header, intervals, keys=2)


if __name__ == "__main__":
    main()
