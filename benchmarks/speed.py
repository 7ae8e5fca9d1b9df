"""Speed, as ratios within one run. Run it on an otherwise idle machine."""

import time
import tracemalloc
from collections.abc import Callable
from itertools import combinations
from typing import Any
from unittest import mock

import numpy as np
from glmnet import LogNet
from ppi_py import ppi_logistic_ci
from scipy import special

import sas_glm as sas
from sas_glm._numerics import estimator

from .runner import publish


def seconds(*functions: Callable[[], Any], repeats: int = 5) -> Any:
    """Each function's median time, taking turns so that all meet the same conditions."""
    times = np.empty((repeats, len(functions)))
    for repeat, i in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[i]()
        times[repeat, i] = time.perf_counter() - start
    return np.median(times, axis=0)


def summarise(data: Any) -> str:
    return str(sas.fit(data.formula, data.labeled, data.unlabeled).summary(max_rows=None))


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
    ratio = f"{ours / theirs:.1f} times" if ours > theirs / 5 else f"1/{theirs / ours:.1f}"
    return [what, f"{ours:.3g} s", against, f"{theirs:.3g} s", ratio]


def paper_size() -> list[list[str]]:
    sets = [sas.simulate(random_state=seed) for seed in range(3)]
    x = covariates(sets[0])
    # LogNet takes only classes, so the recipe gets outcomes drawn from the true risks.
    beta = sets[0].beta.to_numpy()
    y = np.random.default_rng(0).binomial(1, special.expit(beta[0] + x @ beta[1:]))
    summarise(sets[0])
    ours, recipe, gram = seconds(
        lambda: [summarise(data) for data in sets],
        lambda: row_wise(x, y),
        lambda: x.T @ x,
        repeats=3,
    )
    what = "Fit and summary, at the paper's size"
    return [
        row(what, ours / len(sets), "The row-wise recipe", recipe),
        row(what, ours / len(sets), "One Gram matrix", gram),
    ]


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
    return row("Fit and summary, N = 10,000, p = 16", ours, "`ppi_logistic_ci`", ppi)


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
    return row("Fit and summary, N = 200,000, p = 500", times[0], "N = 20,000", times[1])


def population_share() -> list[str]:
    """The step that serves only the population interval, timed inside the fit."""
    data, spent, step = sas.simulate(), [], estimator.fit_population

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        found = step(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    with mock.patch.object(estimator, "fit_population", timed):
        (whole,) = seconds(lambda: summarise(data))
    return row("Preparing population intervals", float(np.median(spent)), "The whole fit", whole)


def memory(rows: int) -> list[str]:
    data = sas.simulate(n_total=rows)
    tracemalloc.start()
    summarise(data)
    peak, design = tracemalloc.get_traced_memory()[1], 8 * rows * 601
    tracemalloc.stop()
    return [f"{rows:,}", f"{peak / 1e6:,.0f} MB", f"{design / 1e6:,.0f} MB", f"{peak / design:.2f}"]


def main() -> None:
    rows = [*paper_size(), narrow(), intervals(), growth(), population_share()]
    publish("performance.md", "speed", ["Task", "Time", "Against", "Its time", "Ratio"], rows)
    header = ["N", "Peak beyond the frames", "One float64 design", "Ratio"]
    publish("performance.md", "memory", header, [memory(20_000), memory(200_000)])


if __name__ == "__main__":
    main()
