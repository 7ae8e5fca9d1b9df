"""Large fits, each in a process of its own so that its peak memory can be read.

A table's rows are repeated to --rows and to ten times that, and fitted from Parquet and on
Dask's workers. Then come a long dense table and a very wide one. With the defaults this needs
about 8 GB of memory, 2 GB of temporary disk and twenty minutes, on Linux. --only chooses among
"parquet", "dask", "dense" and "wide".
"""

import multiprocessing
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster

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
REUSE_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1_000_000_000,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 32_000_000,
}
"""By default Dask has glibc give each freed array back to the system. These let it reuse them."""


@dataclass(frozen=True)
class Run:
    """One timed fit. `peak` is the process's resident memory, and `working` the workers' CPU."""

    seconds: float
    passes: str
    peak: str
    estimates: pd.DataFrame
    working: float = 0.0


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


def on_dask(files: Files, workers: int, settings: dict[str, Any]) -> Run:
    frame = dd.read_parquet(files.repeated(PARTS))
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        before = sum(client.run(time.process_time).values())
        run = timed(lambda: files.fit(frame, cache=True))
        return replace(run, working=sum(client.run(time.process_time).values()) - before)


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


def growth(name: str, files: Files, rows: int, only: str) -> list[list[str]]:
    """Each fit beside one to `rows` rows of Parquet in one process."""
    # A machine's speed drifts, and every ratio rests on this short fit, so it is a median.
    thrice = [in_new_process(from_parquet, files, PARTS, "auto") for _ in range(3)]
    base = sorted(thrice, key=lambda run: run.seconds)[1]

    def line(what: str, size: int, run: Run, peak: str) -> list[str]:
        ratio = f"{run.seconds / base.seconds:.2f}"
        cells = [name, f"{size:,}", what, f"{run.seconds:.1f} s", ratio, run.passes, peak]
        print(*cells, sep=" | ", flush=True)
        return cells

    print(f"{rows:,} rows of Parquet took {base.seconds:.1f} s and {base.peak}.")
    lines = []
    if re.search(only, "parquet"):
        kept = in_new_process(from_parquet, files, 10 * PARTS, "auto")
        lines.append(line("Parquet", 10 * rows, kept, kept.peak))
        streamed = in_new_process(from_parquet, files, 10 * PARTS, False)
        lines.append(line("Parquet, `cache=False`", 10 * rows, streamed, streamed.peak))
        print(f"Streaming moved {largest_move(streamed.estimates, kept.estimates):.0e} SE.")
    if re.search(only, "dask"):
        for note, settings in (("", {}), (", reusing memory", REUSE_MEMORY)):
            two, one = (in_new_process(on_dask, files, count, settings) for count in (2, 1))
            lines.append(line(f"Two Dask workers{note}", rows, two, ""))
            # A few seconds of each fit are spent in the client, which shares the cores. So two
            # workers are well short of twice as fast as one.
            print(
                f"Two workers were {one.seconds / two.seconds:.2f} times as fast as one, used "
                f"{two.working:.1f} s of CPU against {one.working:.1f} s, and moved "
                f"{largest_move(two.estimates, base.estimates):.0e} SE."
            )
    return lines


def main() -> None:
    args = table_arguments(__doc__).parse_args()
    if re.search(args.only, "parquet dask"):
        name, population = chosen_table(args)
        with tempfile.TemporaryDirectory() as folder:
            files = Files.write(population, Path(folder), args.rows // PARTS)
            del population
            lines = growth(name, files, args.rows, args.only)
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
