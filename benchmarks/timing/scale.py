"""Large fits, each in a process of its own so that its peak memory can be read.

A table's rows are repeated to --rows and to ten times that, and fitted from Parquet. Then come a
long dense table and a very wide one. With the defaults this needs about 8 GB of memory, 2 GB of
temporary disk and ten minutes, on Linux. --only chooses among "parquet", "dense" and "wide".
"""

import multiprocessing
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import sas_glm as sas

from ..populations import CODES, code_table
from ..runner import publish
from .large_tables import (
    PARTS,
    Files,
    chosen_table,
    estimates,
    largest_move,
    passes,
    table_arguments,
    warm_up,
)

PAGE = Path(__file__).with_suffix(".md")
DENSE_PART_ROWS, DENSE_PARTS = 100_000, 20


@dataclass(frozen=True)
class Run:
    """One timed fit. `peak` is the process's resident memory."""

    seconds: float
    passes: str
    peak: str
    estimates: pd.DataFrame


def peak_gb() -> str:
    # getrusage's figure would include the peak of the process that started this one.
    found = re.search(r"VmHWM:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return f"{int(found[1]) * 1024 / 1e9:.2f} GB"


def timed(fit: Callable[[], sas.SASResult]) -> Run:
    warm_up()
    warnings.simplefilter("ignore", sas.SASWarning)
    start = time.perf_counter()
    res = fit()
    summary = str(res.summary(max_rows=None))
    return Run(time.perf_counter() - start, passes(summary), peak_gb(), estimates(res))


def from_parquet(files: Files, parts: int, cache: Any) -> Run:
    folder = files.repeated(parts)
    return timed(lambda: files.fit(folder, cache=cache))


def write_dense(folder: str) -> None:
    for part in range(DENSE_PARTS):
        rows = DENSE_PART_ROWS - (500 if part == 0 else 0)
        data = sas.simulate(n_labeled=1, n_total=rows + 1, random_state=part + 1)
        data.unlabeled.to_parquet(Path(folder, f"part.{part}.parquet"), index=False)


def dense(folder: str) -> Run:
    data = sas.simulate(n_total=500)
    return timed(lambda: sas.fit(data.formula, data.labeled, folder, cache=False))


def wide() -> Run:
    rows = code_table(100_000, 5000, share=0.01)
    return timed(lambda: sas.fit(CODES, rows[:500], rows[500:]))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def growth(name: str, files: Files, rows: int) -> list[list[str]]:
    """Ten times the rows, kept and streamed, beside a fit to `rows` rows."""
    # A machine's speed drifts, and every ratio rests on this short fit, so it is a median.
    thrice = [in_new_process(from_parquet, files, PARTS, "auto") for _ in range(3)]
    base = sorted(thrice, key=lambda run: run.seconds)[1]
    kept, streamed = (in_new_process(from_parquet, files, 10 * PARTS, c) for c in ("auto", False))
    print(f"Streaming moved {largest_move(streamed.estimates, kept.estimates):.0e} SE.")
    lines = []
    for source, run in (("Parquet", kept), ("Parquet, `cache=False`", streamed)):
        times = f"{run.seconds:.1f} s", f"{run.seconds / base.seconds:.2f}"
        lines.append([name, f"{10 * rows:,}", source, *times, run.passes, run.peak])
    return lines


def main() -> None:
    args = table_arguments(__doc__).parse_args()
    if re.search(args.only, "parquet"):
        name, population = chosen_table(args)
        with tempfile.TemporaryDirectory() as folder:
            files = Files.write(population, Path(folder), args.rows // PARTS)
            del population
            lines = growth(name, files, args.rows)
        header = ["Table", "Rows", "Source", "Time", "Ratio", "Passes", "Peak memory"]
        publish(PAGE, "growth", header, lines, keys=3)
    runs = {}
    if re.search(args.only, "dense") and not args.csv:
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(write_dense, folder)
            runs["2,000,000 × 500, dense Parquet, `cache=False`"] = in_new_process(dense, folder)
    if re.search(args.only, "wide") and not args.csv:
        runs["100,000 × 5,000 indicators, 1% nonzero, in memory"] = in_new_process(wide)
    if runs:
        lines = [[name, f"{r.seconds:.0f} s", r.passes, r.peak] for name, r in runs.items()]
        publish(PAGE, "scale", ["Table", "Time", "Passes", "Peak memory"], lines, 1)


if __name__ == "__main__":
    main()
