"""The same fits with glmnet and with its stand-in in NumPy, by turns. It needs glmstar."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import sas_glm as sas
from sas_glm._lasso import glmnet

from .. import populations
from ..populations import CODES, Population, code_table
from ..runner import arguments, cases, own_table_arguments, publish
from .large_tables import estimates, largest_move, warm_up

HEADER = ["Fit", "glmnet", "NumPy", "Ratio", "Largest difference", "Other penalties"]
NARROW = "diabetes bmi useless rare_level counts count_surrogates nonlinear probit"

Fit = Callable[[], sas.SASResult]


def drawn(population: Callable[[], Population], seed: int, **options: Any) -> Fit:
    rows = population().draw(seed)
    return partial(sas.fit, population().formula, *rows, family=population().family, **options)


def whole(population: Callable[[], Population], seed: int) -> Fit:
    table = population()
    rows = table.rows.sample(frac=1, random_state=seed)
    options = {"family": table.family, "weights": table.weights}
    return partial(sas.fit, table.formula, rows[: table.labels], rows[table.labels :], **options)


def simulated(seed: int, **sizes: int) -> Fit:
    data = sas.simulate(random_state=seed, **sizes)
    return partial(sas.fit, data.formula, data.labeled, data.unlabeled)


FITS = {
    **{
        f"`{name}`": partial(drawn, getattr(populations, name))
        for name in [*NARROW.split(), "diabetes_wide", "codes"]
    },
    "`diabetes`, the recommended call": partial(
        drawn, populations.diabetes, imputer="guided", n_repeats=10
    ),
    "The paper's size": simulated,
    "200 covariates, 300 rows": partial(simulated, n_labeled=100, n_total=300, p=200, q=5),
    "700 codes, 125,000 rows": partial(whole, lambda: Population(code_table(125_000, 700), CODES)),
}


def timed(fit: Fit, solver: str) -> tuple[float, sas.SASResult]:
    with mock.patch.object(glmnet, "is_usable", return_value=solver == "glmnet"):
        start = time.process_time()
        res = fit()
        str(res.summary(max_rows=None))  # A wide model's intervals take lassos of their own.
        return time.process_time() - start, res


def compare(name: str, fit_for: Callable[[int], Fit], draws: int) -> list[str]:
    seconds, moves, others = {"glmnet": 0.0, "numpy": 0.0}, [], 0
    for seed in range(draws):
        fit, results = fit_for(seed), {}
        for solver in sorted(seconds, reverse=bool(seed % 2)):
            spent, results[solver] = timed(fit, solver)
            seconds[solver] += spent / draws
        moves.append(largest_move(estimates(results["numpy"]), estimates(results["glmnet"])))
        penalties = [list(res.lambdas.values()) for res in results.values()]
        others += not np.allclose(*penalties, rtol=1e-6, atol=0)
    times = [f"{spent:.2f} s" for spent in seconds.values()]
    ratio = seconds["numpy"] / seconds["glmnet"]
    cells = [name, *times, f"{ratio:.2f}", f"{max(moves):.0e}", str(others)]
    print(*cells, sep=" | ", flush=True)
    return cells


def main() -> None:
    args = own_table_arguments(arguments(__doc__, draws=4)).parse_args()
    if not glmnet.is_usable():
        raise SystemExit("There is nothing to compare without glmstar.")
    fits = cases(args, FITS)
    if args.csv:
        fits = {args.name: partial(whole, fits[args.name])}
    warm_up()
    warnings.simplefilter("ignore", sas.SASWarning)
    rows = [compare(name, fit_for, args.draws) for name, fit_for in fits.items()]
    publish(Path(__file__).with_suffix(".md"), "solvers", HEADER, rows, keys=1)


if __name__ == "__main__":
    main()
