"""Two large fits, each in a process of its own so that its peak memory can be read.

They need about 7 GB of memory, 2 GB of temporary disk and ten minutes, on Linux. With
--against, the wide one is also run by that commit of this repository, which may need far more.
"""

import argparse
import json
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import sas_glm as sas

from .populations import CODES, code_table
from .runner import publish

ROOT = Path(__file__).parents[1]
PART_ROWS, PARTS = 100_000, 20


def peak_gb() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"


def write_parts(folder: str) -> None:
    for part in range(PARTS):
        rows = PART_ROWS - (500 if part == 0 else 0)
        data = sas.simulate(n_labeled=1, n_total=rows + 1, random_state=part + 1)
        data.unlabeled.to_parquet(Path(folder, f"part.{part}.parquet"), index=False)


def measure(folder: str) -> None:
    """Print the figures for the Parquet in `folder`, or else for 5,000 indicators."""
    if folder:
        data = sas.simulate(n_total=500)
        frames = data.formula, data.labeled, folder
    else:
        rows = code_table(100_000, 5000, share=0.01)
        frames = CODES, rows[:500], rows[500:]
    warnings.simplefilter("ignore", sas.SASWarning)
    before, start = peak_gb(), time.perf_counter()
    summary = str(sas.fit(*frames).summary(max_rows=None))
    passes = re.search(r"Passes over them: +(\d+)", summary)
    seconds = f"{time.perf_counter() - start:.0f} s"
    print(json.dumps([sas.__version__, seconds, before, peak_gb(), passes[1] if passes else ""]))


def in_new_process(function: str, folder: str, package: Path | str = ROOT) -> str:
    code = f"import sys; sys.path[:0] = {[str(package), str(ROOT)]!r}; import benchmarks.scale as s"
    command = [sys.executable, "-c", f"{code}; s.{function}({folder!r})"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", help="a commit to run the wide fit with too")
    parser.add_argument("--only", choices=("parquet", "wide"))
    args, rows = parser.parse_args(), []
    if args.only != "wide":
        with tempfile.TemporaryDirectory() as folder:
            in_new_process("write_parts", folder)
            found = json.loads(in_new_process("measure", folder))
        rows.append(["Parquet, 2,000,000 × 500, dense", *found])
    if args.only != "parquet":
        name = "100,000 × 5,000 indicators, 1% nonzero"
        rows.append([name, *json.loads(in_new_process("measure", ""))])
        if args.against:
            with tempfile.TemporaryDirectory() as folder:
                archive = subprocess.run(
                    ["git", "archive", args.against, "sas_glm"],
                    cwd=ROOT,
                    capture_output=True,
                    check=True,
                )
                subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
                rows.append([name, *json.loads(in_new_process("measure", "", folder))])
    header = ["Data", "Version", "Time", "Peak before the fit", "Peak", "Passes"]
    publish("performance.md", "scale", header, rows, keys=2)


if __name__ == "__main__":
    main()
