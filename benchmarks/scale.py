"""Two large fits, each in a process of its own so that its peak memory can be read.

They need about 13 GB of memory, 2 GB of temporary disk and twenty minutes, on Linux.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import sas_glm as sas

from .runner import publish

PART_ROWS, PARTS = 100_000, 20


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def timed(formula: str, labeled: Any, unlabeled: Any) -> list[str]:
    before, start = peak_gb(), time.perf_counter()
    res = sas.fit(formula, labeled, unlabeled)
    str(res.summary(max_rows=None))
    seconds, passes = time.perf_counter() - start, res._record.facts.passes
    size = [f"{res.nobs:,}", f"{len(res.params) - 1:,}", f"{seconds:.0f} s"]
    return [*size, f"{before:.2f} GB", f"{peak_gb():.2f} GB", str(passes or "")]


def write_parts(folder: str) -> None:
    for part in range(PARTS):
        rows = PART_ROWS - (500 if part == 0 else 0)
        data = sas.simulate(n_labeled=1, n_total=rows + 1, random_state=part + 1)
        data.unlabeled.to_parquet(Path(folder, f"part.{part}.parquet"), index=False)


def from_parquet(folder: str) -> list[str]:
    data = sas.simulate(n_total=500)
    return ["Parquet", *timed(data.formula, data.labeled, folder)]


def very_wide() -> list[str]:
    data = sas.simulate(n_total=100_000, p=5_000)
    return ["Memory", *timed(data.formula, data.labeled, data.unlabeled)]


def in_new_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(write_parts, folder)
        rows = [in_new_process(from_parquet, folder)]
    print(rows[0], flush=True)
    rows.append(in_new_process(very_wide))
    header = ["Source", "N", "p", "Time", "Peak before the fit", "Peak", "Passes"]
    publish("performance.md", "scale", header, rows)


if __name__ == "__main__":
    main()
