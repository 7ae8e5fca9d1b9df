"""The default call, the guided imputer and the recommended call, timed by turns in one run.

Run it on an otherwise idle machine. The table of codes is simulated, or with --csv your own. It
is fitted in memory, and then repeated to --rows rows in Parquet files. --only chooses among
"narrow", "paper", "memory" and "parquet".
"""

import re
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sas_glm as sas

from ..populations import Population, diabetes
from ..runner import publish
from .large_tables import PARTS, Files, chosen_table, passes, table_arguments, warm_up

PAGE = Path(__file__).with_suffix(".md")
CALLS: dict[str, dict[str, Any]] = {
    "Default": {},
    "Guided": {"imputer": "guided"},
    "Recommended": {"imputer": "guided", "n_repeats": 10},
}


def compare(name: str, fit: Callable[..., sas.SASResult], rounds: int) -> list[str]:
    """Median times. The ratios rest on a short call, so that one runs once more."""
    times, summaries = defaultdict(list), {}
    for call in [*CALLS] * rounds + ["Guided"]:
        before = np.array([time.perf_counter(), time.process_time()])
        summaries[call] = str(fit(**CALLS[call]).summary(max_rows=None))
        times[call].append([time.perf_counter(), time.process_time()] - before)
    median = {call: np.median(found, axis=0) for call, found in times.items()}
    ratios = median["Recommended"] / median["Guided"]
    cells = [name, *(f"{elapsed:.3g} s" for elapsed, _ in median.values())]
    cells += [*(f"{ratio:.1f}" for ratio in ratios), passes(summaries["Recommended"])]
    print(*cells, sep=" | ", flush=True)
    return cells


def in_memory(name: str, population: Population) -> list[str]:
    rows, n = population.rows.sample(frac=1, random_state=0), population.labels
    options = {"family": population.family, "weights": population.weights}
    fit = partial(sas.fit, population.formula, rows[:n], rows[n:], **options)
    return compare(f"{name}, {len(rows):,} rows in memory", fit, rounds=3)


def in_parquet(name: str, population: Population, size: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        files = Files.write(population, Path(folder), size // PARTS)
        fit = partial(files.fit, files.repeated(PARTS))
        return compare(f"{name}, {size:,} rows in Parquet", fit, rounds=1)


def main() -> None:
    args, lines = table_arguments(__doc__).parse_args(), []
    warm_up()
    warnings.simplefilter("ignore", sas.SASWarning)
    if re.search(args.only, "narrow"):
        lines.append(compare("Diabetes, 10,000 rows in memory", partial(diabetes().fit, 0), 5))
    if re.search(args.only, "paper"):
        data = sas.simulate()
        fit = partial(sas.fit, data.formula, data.labeled, data.unlabeled)
        lines.append(compare("The paper's size", fit, rounds=3))
    name, population = chosen_table(args)
    if re.search(args.only, "memory"):
        lines.append(in_memory(name, population))
    if re.search(args.only, "parquet"):
        lines.append(in_parquet(name, population, args.rows))
    header = ["Table", *CALLS, "Recommended over guided", "The same in CPU time", "Passes"]
    publish(PAGE, "calls", header, lines, keys=1)


if __name__ == "__main__":
    main()
