"""The time and memory of a fit with one yes-or-no reviewed covariate, against an ordinary fit."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from ..runner import publish

PAGE = Path(__file__).with_suffix(".md")
LABELS, COLUMNS = 500, 15
FORMULA = f"y ~ a + {' + '.join(f'x{j}' for j in range(COLUMNS))} | noted + billed"
REVIEWED = {"Ordinary": ["y"], "Exposure": ["a"], "Both": ["y", "a"]}


def table(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(size)
    rows = pd.DataFrame(rng.normal(size=(size, COLUMNS))).add_prefix("x")
    rows["a"] = rng.binomial(1, special.expit(rows["x0"] - 1))
    rows["y"] = rng.binomial(1, special.expit(rows["a"] + 0.5 * rows["x1"] - 1.5))
    wrong = rng.random((2, size)) < 0.1
    return rows.assign(noted=rows["a"] ^ wrong[0], billed=rows["y"] ^ wrong[1])


def seconds(call: Any, repeats: int) -> float:
    """The least processor time, which other work on the machine disturbs less than the clock's."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    return min(times)


def peak_megabytes(call: Any) -> float:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def main() -> None:
    cells = []
    for size, repeats in ((10_000, 5), (250_000, 2), (1_000_000, 2)):
        rows = table(size)
        fit = partial(sas.fit, FORMULA, rows[:LABELS], progress=False)
        usual, *others = (
            seconds(partial(fit, rows[LABELS:], reviewed=names), repeats)
            for names in REVIEWED.values()
        )
        with tempfile.TemporaryDirectory() as folder:
            rows[LABELS:].to_parquet(path := Path(folder) / "rows.parquet", row_group_size=50_000)
            peak = peak_megabytes(partial(fit, path, reviewed="a", cache=False))
        cells.append([f"{size:,}", *(f"{spent / usual:.1f}" for spent in others), f"{peak:.0f} MB"])
    header = ["Rows", "Time, exposure reviewed", "Time, outcome too", "Peak with `cache=False`"]
    publish(PAGE, "reviewed cost", header, cells)


if __name__ == "__main__":
    main()
