"""Two Dask workers beside one process that reads the same Parquet files, timed by turns.

Each call runs in a new process, and on a new cluster with Dask's default settings. The table of
codes is simulated, or with --csv your own. Run it on an otherwise idle machine. --only chooses
among "default", "cox", "incidence" and "client".
"""

import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

import sas_glm as sas

from ..runner import publish
from . import hazards
from .large_tables import (
    PARTS,
    Files,
    chosen_table,
    estimates,
    largest_move,
    table_arguments,
    warm_up,
)
from .scale import PAGE, in_new_process

PAIRS = 3
CURVES = "Surv(time, event) ~ a | coded + to_code + followed"
Call = Callable[[Any], pd.DataFrame]
"""A function of the unlabeled rows, which gives estimates and their standard errors."""


def fit(files: Files, unlabeled: Any) -> pd.DataFrame:
    res = files.fit(unlabeled, cache=True)
    str(res.summary(max_rows=None))
    return estimates(res)


def incidence(files: Files, unlabeled: Any) -> pd.DataFrame:
    labeled = pd.read_parquet(files.folder / "labeled.parquet")
    found = sas.incidence(CURVES, labeled, unlabeled, times=[1, 3, 5], cache=True, progress=False)
    return found.risks[["estimate", "std_err"]].set_axis(["estimate", "se"], axis=1)


def in_one_process(call: Call, folder: str) -> tuple[float, pd.DataFrame]:
    warm_up()
    warnings.simplefilter("ignore", sas.SASWarning)
    start = time.perf_counter()
    found = call(folder)
    return time.perf_counter() - start, found


def on_workers(call: Call, folder: str) -> tuple[Any, pd.DataFrame]:
    """The seconds on the clock, in the client, in the workers' own code, and in their kernel."""
    warm_up()
    warnings.simplefilter("ignore", sas.SASWarning)
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        client.run(warm_up)
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]

        def clocks() -> Any:
            working = np.sum([worker.cpu_times()[:2] for worker in workers], axis=0)
            return np.array([time.perf_counter(), time.process_time(), *working])

        before = clocks()
        found = call(dd.read_parquet(folder))
        return clocks() - before, found


def by_turns(name: str, call: Call, folder: str) -> list[str]:
    pairs = []
    for _ in range(PAIRS):
        alone, expected = in_new_process(in_one_process, call, folder)
        seconds, found = in_new_process(on_workers, call, folder)
        pairs.append([seconds[0] / alone, alone, *seconds])
        print(np.round(pairs[-1], 2), f"moved {largest_move(found, expected):.0e} SE", flush=True)
    ratio, *times = np.median(pairs, axis=0)
    return [name, f"{ratio:.2f}", *(f"{seconds:.1f} s" for seconds in times)]


def follow_up_files(folder: Path, size: int) -> Files:
    rows = hazards.table(size // PARTS + hazards.LABELS)
    rows[: hazards.LABELS].to_parquet(folder / "labeled.parquet")
    others = rows[hazards.LABELS :].drop(columns=["time", "event"])
    others.to_parquet(folder / "part.parquet", index=False)
    return Files(folder, f"Surv(time, event) ~ {hazards.TERMS}", "cox")


def main() -> None:
    args, lines = table_arguments(__doc__).parse_args(), []
    name, population = chosen_table(args)
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        codes = Files.write(population, Path(first), args.rows // PARTS)
        follow_up = follow_up_files(Path(second), args.rows)
        calls = {
            "default": (f"{name}, the default fit", fit, codes),
            "cox": ("Follow-up, a Cox fit", fit, follow_up),
            "incidence": ("Follow-up, `sas.incidence`", incidence, follow_up),
        }
        for key, (title, call, files) in calls.items():
            if re.search(args.only, key):
                lines.append(by_turns(title, partial(call, files), files.repeated(PARTS)))
        if re.search(args.only, "client"):
            seconds, _ = in_new_process(on_workers, partial(fit, codes), codes.repeated(4 * PARTS))
            print("Four times the rows: clock, client, workers, their kernel", seconds.round(1))
    header = ["Call", "Dask ÷ Parquet", "Parquet", "Dask", "Client", "Workers", "Their kernel"]
    publish(PAGE, "workers", header, lines, keys=1)


if __name__ == "__main__":
    main()
