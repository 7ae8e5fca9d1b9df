"""Speed and memory, as ratios within one run. Run it on an otherwise idle machine.

The sparse rows use a simulated table of codes, or with --csv your own, of which --labels
rows keep their outcome. Its covariates must be numbers. --only also takes the name of a
task's function, such as "paper_size".
"""

import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from glmnet import LogNet
from ppi_py import ppi_logistic_ci
from scipy import sparse, special

import sas_glm as sas
from sas_glm._measures.bins import ScoreBinner

from ..populations import CODES, Population, code_table
from ..runner import arguments, cases, own_table_arguments, publish

PAGE = Path(__file__).with_suffix(".md")


def seconds(*functions: Callable[[], Any], repeats: int = 5) -> Any:
    """Each function's median time, taking turns so that all meet the same conditions."""
    times = np.empty((repeats, len(functions)))
    for repeat, i in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[i]()
        times[repeat, i] = time.perf_counter() - start
    return np.median(times, axis=0)


def fit_and_print(formula: str, labeled: Any, unlabeled: Any) -> str:
    return str(sas.fit(formula, labeled, unlabeled).summary(max_rows=None))


def summarise(data: Any) -> str:
    return fit_and_print(data.formula, data.labeled, data.unlabeled)


def covariates(data: Any) -> Any:
    """X on all rows, with the labeled ones first."""
    columns = data.beta.index[1:]
    return np.asfortranarray(np.vstack([data.labeled[columns], data.unlabeled[columns]]))


def row_wise(x: Any, y: Any) -> None:
    """A 5-fold cross-validated LogNet path on all rows, and the 15 refits without folds."""
    fold = np.arange(len(y)) % 5
    path = LogNet().fit(x, y).lambda_values_
    loss = np.zeros(len(path))
    for k in range(5):
        fit = LogNet(lambda_values=path).fit(x[fold != k], y[fold != k])
        eta = x[fold == k] @ fit.coefs_.T + fit.intercepts_
        loss[: eta.shape[1]] += (np.logaddexp(0, eta) - y[fold == k, None] * eta).sum(axis=0)
        loss[eta.shape[1] :] = np.inf
    for left_out in [*combinations(range(5), 1), *combinations(range(5), 2)]:
        train = ~np.isin(fold, left_out)
        LogNet(lambda_values=[path[loss.argmin()]]).fit(x[train], y[train])


def row(what: str, ours: float, against: str, theirs: float) -> list[str]:
    ratio = f"{ours / theirs:.2f}" if ours > theirs / 5 else f"1/{theirs / ours:.1f}"
    print(f"{what}: {ours:.3g} s. {against}: {theirs:.3g} s.", flush=True)
    return [what, against, ratio]


def paper_size() -> list[str]:
    sets = [sas.simulate(random_state=seed) for seed in range(3)]
    x = covariates(sets[0])
    # LogNet takes only classes, so the recipe gets outcomes drawn from the true risks.
    beta = sets[0].beta.to_numpy()
    y = np.random.default_rng(0).binomial(1, special.expit(beta[0] + x @ beta[1:]))
    summarise(sets[0])
    ours, recipe = seconds(
        lambda: [summarise(data) for data in sets], lambda: row_wise(x, y), repeats=3
    )
    return row("The paper's size", ours / len(sets), "The row-wise recipe", recipe)


def narrow() -> list[str]:
    data = sas.simulate(n_total=10_000, p=16, q=3)
    x = np.column_stack([np.ones(10_000), covariates(data)])
    guess = special.expit(np.r_[data.labeled["s1"], data.unlabeled["s1"]])
    y = data.labeled["y"].to_numpy(dtype=float)
    ours, ppi = seconds(
        lambda: summarise(data),
        lambda: ppi_logistic_ci(x[:500], y, guess[:500], x[500:], guess[500:]),
        repeats=9,
    )
    return row("N = 10,000, p = 16", ours, "`ppi_logistic_ci`", ppi)


def intervals() -> list[str]:
    data = sas.simulate(n_total=100_500)
    res = sas.fit(data.formula, data.labeled, data.unlabeled[:19_500])
    x, square = covariates(data)[500:], np.ones((500, 500))
    ours, product = seconds(
        lambda: res.get_prediction(data.unlabeled).summary_frame(), lambda: x @ square
    )
    return row("Intervals for 100,000 patients, p = 500", ours, "One matrix product", product)


def growth() -> list[str]:
    small, large = sas.simulate(), sas.simulate(n_total=200_000)
    times = seconds(lambda: summarise(large), lambda: summarise(small), repeats=3)
    return row("N = 200,000, p = 500", times[0], "N = 20,000", times[1])


def evaluation() -> list[str]:
    """The sums that serve only `evaluate`, timed inside the fit, and then its table."""
    data, spent, gather = sas.simulate(n_total=10_000, p=16, q=3), [], ScoreBinner.sums

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        found = gather(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    with mock.patch.object(ScoreBinner, "sums", timed):
        res = sas.fit(data.formula, data.labeled, data.unlabeled)
    whole, table = seconds(
        lambda: sas.fit(data.formula, data.labeled, data.unlabeled), lambda: res.evaluate().metrics
    )
    return row(
        "`evaluate()` and its sums, N = 10,000, p = 16", sum(spent) + table, "The fit", whole
    )


def _timed_fits(start: Any, results: Any) -> None:
    data = sas.simulate()
    summarise(data)
    start.wait()
    results.put(seconds(lambda: summarise(data), repeats=7)[0])


def side_by_side() -> list[str]:
    context, times = multiprocessing.get_context("spawn"), []
    for count in (2, 1):
        start, results = context.Barrier(count), context.Queue()
        processes = [
            context.Process(target=_timed_fits, args=(start, results)) for _ in range(count)
        ]
        for process in processes:
            process.start()
        times.append(max(results.get() for _ in processes))
        for process in processes:
            process.join()
    return row("Each of two fits at once, at the paper's size", times[0], "One alone", times[1])


def importing() -> list[str]:
    ours, theirs = seconds(
        *(
            lambda module=module: subprocess.run(
                [sys.executable, "-c", f"import {module}"], check=True
            )
            for module in ("sas_glm", "statsmodels.formula.api")
        )
    )
    return row("`import sas_glm`", ours, "`import statsmodels.formula.api`", theirs)


def memory(name: str, fit: Callable[[], Any], cells: int) -> list[str]:
    tracemalloc.start()
    fit()
    peak, design = tracemalloc.get_traced_memory()[1], 8 * cells
    tracemalloc.stop()
    return [name, f"{peak / 1e6:,.0f} MB", f"{design / 1e6:,.0f} MB", f"{peak / design:.2f}"]


def sparse_table(name: str, population: Population) -> tuple[list[list[str]], list[str]]:
    rows, formula, n = (
        population.rows.sample(frac=1, random_state=0),
        population.formula,
        population.labels,
    )
    columns = [column.strip() for column in population.covariates.split("+")]
    x = sparse.csc_matrix(rows[columns].to_numpy(dtype=float))
    y, labeled, unlabeled = rows[population.outcome].to_numpy(), rows[:n], rows[n:]
    with tempfile.TemporaryDirectory() as folder:
        unlabeled.to_parquet(path := Path(folder, "rows.parquet"), index=False)
        fit_and_print(formula, labeled, path)
        ours, path_time, from_file = seconds(
            lambda: fit_and_print(formula, labeled, unlabeled),
            lambda: LogNet().fit(x.copy(), y),
            lambda: fit_and_print(formula, labeled, path),
            repeats=3,
        )
    what = f"{name}: {len(rows):,} × {len(columns)}, {x.nnz / np.prod(x.shape):.1%} nonzero"
    timings = [
        row(what, ours, "One `LogNet` path, on a sparse matrix", path_time),
        row(f"{name}, from Parquet", from_file, "From memory", ours),
    ]
    return timings, memory(
        name, lambda: fit_and_print(formula, labeled, unlabeled), np.prod(x.shape)
    )


def main() -> None:
    args = own_table_arguments(arguments(__doc__, draws=0)).parse_args()
    default = {"Simulated codes": lambda: Population(code_table(125_000, 700), CODES)}
    timings, peaks = [], []
    for name, case in cases(args, default).items():
        found, peak = sparse_table(name, case())
        timings, peaks = timings + found, [*peaks, peak]
    if not args.csv:
        tasks = paper_size, side_by_side, growth, narrow, evaluation, intervals, importing
        timings += [task() for task in tasks if re.search(args.only, task.__name__)]
    if not args.csv and re.search(args.only, "memory"):
        for size in (20_000, 200_000):
            data = sas.simulate(n_total=size)
            peaks.append(
                memory(f"The paper's design, N = {size:,}", lambda d=data: summarise(d), 601 * size)
            )
    publish(PAGE, "speed", ["Task", "Against", "Ratio"], timings, keys=1)
    header = ["Data", "Peak beyond the frames", "One float64 design", "Ratio"]
    publish(PAGE, "memory", header, peaks, keys=1)


if __name__ == "__main__":
    main()
