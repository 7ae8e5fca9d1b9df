"""A fit whose client, scheduler and two workers are each on a host of their own.

It counts the bytes that cross the network in each pass, for --rows and for half as many, and
then fits again while a worker is killed. The hosts are network namespaces, so it needs Linux,
root and iproute2. They are deleted when it ends.

What crosses is sums, whose size does not depend on the number of rows. The largest are the p × p
matrices of the first fitting pass, which each worker adds up before it sends them. The counts
vary between runs, as Dask may move a partition, or its sums, to an idle worker.
"""

import os
import pickle
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import pandas as pd
from distributed import Client

from sas_glm._base.progress import Progress

from .large_tables import PARTS, Files, chosen_table, estimates, largest_move, table_arguments
from .namespaces import bytes_sent, can_make_hosts, network

WORKERS, PORT = 2, 8786


@dataclass(frozen=True)
class Job:
    """What the client is to do. `sizes` are numbers of files, and the rest process IDs."""

    files: Files
    sizes: Sequence[int]
    address: str
    scheduler: int
    workers: list[int]


@dataclass(frozen=True)
class Report:
    """By size, each pass's stage and bytes. Then the last size's fit, whole and with a loss."""

    traffic: dict[int, list[tuple[str, int]]]
    whole: pd.DataFrame
    after_loss: pd.DataFrame
    workers_left: int


def across_hosts(files: Files, sizes: Sequence[int], timeout: float = 1800) -> Report:
    dask, exchange = [sys.executable, "-m"], files.folder / "job.pickle"
    with network(2 + WORKERS) as (home, middle, *others), ExitStack() as stack:
        address = f"tcp://{middle.address}:{PORT}"
        log = stack.enter_context((files.folder / "cluster.log").open("w"))
        # Whatever the killed processes leave goes with the folder.
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(files.folder)}
        options = {"stderr": log, "env": environment | {"OMP_NUM_THREADS": "1"}}
        command = [*dask, "distributed.cli.dask_scheduler", "--no-dashboard", f"--host={address}"]
        scheduler = stack.enter_context(middle.running(command, **options))
        command = [*dask, "distributed.cli.dask_worker", address, "--no-dashboard", "--no-nanny"]
        workers = [
            stack.enter_context(
                host.running([*command, "--nthreads=1", f"--host={host.address}"], **options)
            )
            for host in others
        ]
        job = Job(files, sizes, address, scheduler.pid, [worker.pid for worker in workers])
        exchange.write_bytes(pickle.dumps(vars(job)))
        code = f"from benchmarks.timing.hosts import as_client; as_client({str(exchange)!r})"
        with home.running([sys.executable, "-c", code]) as client:
            if client.wait(timeout):
                raise RuntimeError(f"The client failed.\n{Path(log.name).read_text()[-3000:]}")
    return Report(**pickle.loads(exchange.read_bytes()))


def as_client(exchange: str) -> None:
    job = Job(**pickle.loads(Path(exchange).read_bytes()))
    with Client(job.address, timeout=120) as client:
        client.wait_for_workers(WORKERS, timeout=120)
        traffic = {}
        for parts in job.sizes:
            traffic[parts], whole = counted_fit(job, parts)
        after_loss = fit_losing_a_worker(job, job.sizes[-1])
        report = Report(traffic, whole, after_loss, len(client.nthreads()))
    Path(exchange).write_bytes(pickle.dumps(vars(report)))


def watched_fit(job: Job, parts: int, on_pass: Callable[[str], None]) -> pd.DataFrame:
    """Fit with `cache=True`, calling `on_pass` with the stage as each pass begins."""
    start = Progress.start

    def announce(progress: Progress, stage: str, reads: bool = False) -> None:
        on_pass(stage)
        start(progress, stage, reads)

    with mock.patch.object(Progress, "start", announce):
        return estimates(job.files.fit(dd.read_parquet(job.files.repeated(parts)), cache=True))


def counted_fit(job: Job, parts: int) -> tuple[list[tuple[str, int]], pd.DataFrame]:
    readings = []

    def read_counters(stage: str) -> None:
        everyone = [os.getpid(), job.scheduler, *job.workers]
        readings.append((stage, sum(map(bytes_sent, everyone))))

    found = watched_fit(job, parts, read_counters)
    read_counters("")
    return [(stage, after - before) for (stage, before), (_, after) in pairwise(readings)], found


def fit_losing_a_worker(job: Job, parts: int) -> pd.DataFrame:
    """By the time that the risk model is fitted, the worker holds its share of the blocks."""
    doomed = job.workers[:1]

    def kill(stage: str) -> None:
        if stage.startswith("Fitting") and doomed:
            os.kill(doomed.pop(), signal.SIGKILL)

    start = time.perf_counter()
    found = watched_fit(job, parts, kill)
    print(f"The fit that lost a worker took {time.perf_counter() - start:.0f} s.")
    return found


def main() -> None:
    args = table_arguments(__doc__).parse_args()
    if not can_make_hosts():
        raise SystemExit("This needs Linux, root and iproute2, to make network namespaces.")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # So that it cleans up then too.
    (_, population), sizes = chosen_table(args), (PARTS // 2, PARTS)
    with tempfile.TemporaryDirectory() as folder:
        report = across_hosts(Files.write(population, Path(folder), args.rows // PARTS), sizes)
    header, columns = [], []
    for parts in sizes:
        by_stage = pd.DataFrame(report.traffic[parts]).groupby(0, sort=False)[1]
        columns.append(by_stage.agg(lambda sent: ", ".join(f"{n / 1e6:.1f}" for n in sent)))
        header.append(f"MB in each pass, {args.rows // PARTS * parts:,} rows")
    table = pd.concat(columns, axis=1).fillna("")
    print(table.set_axis(header, axis=1).rename_axis(None).to_string())
    print(
        f"With {report.workers_left} of {WORKERS} workers left, the results moved by "
        f"{largest_move(report.after_loss, report.whole):.0e} SE."
    )


if __name__ == "__main__":
    main()
