"""Running a study resumably, and writing its tables into the docs."""

import argparse
import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import sas_glm as sas

RUNS = Path(__file__).with_name("runs")
DOCS = Path(__file__).parents[1] / "docs"
Z = 1.959964

Draws = dict[str, Any]
"""Each quantity as an array, whose first axis runs over the draws."""


def arguments(description: str | None, draws: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--draws", type=int, default=draws, help="draws for each case")
    parser.add_argument("--only", default="", help="run only the cases that match this pattern")
    return parser


def run(name: str, draw: Callable[[int], dict[str, Any]], count: int, only: str = "") -> Draws:
    """Return `draw(0)`, `draw(1)`…, computing only those not yet in benchmarks/runs.

    Each draw also records its warnings. A case that `only` leaves out is just read.
    """
    RUNS.mkdir(exist_ok=True)
    path = RUNS / (re.sub(r"\W+", "-", name).strip("-").lower() + ".jsonl")
    text = path.read_text() if path.exists() else ""
    whole = text[: text.rfind("\n") + 1]
    records = [json.loads(line) for line in whole.splitlines()]
    if re.search(only, name) and len(records) < count:
        path.write_text(whole)
        for seed in range(len(records), count):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", sas.SASWarning)
                record = draw(seed)
            record["warnings"] = " ".join(str(warning.message) for warning in caught)
            line = json.dumps(record, default=lambda value: np.asarray(value).tolist())
            with path.open("a") as file:
                file.write(line + "\n")
            records.append(json.loads(line))
    records = records[:count]
    return {key: np.array([r[key] for r in records]) for key in (records[0] if records else ())}


def warned(draws: Draws, text: str) -> Any:
    """Which draws gave a warning with this text."""
    return np.char.find(draws["warnings"], text) >= 0


def mean_with_error(values: Any, digits: int = 3) -> str:
    """The mean of one value for each draw, with its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1).mean(axis=1)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / np.sqrt(len(values)):.{digits}f}"


def rms(values: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def publish(page: str, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it between its markers in the page if they are there."""
    cells = [[f"{v:.3f}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    lines = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *cells]]
    table = "\n".join(lines)
    print(f"{name}\n{table}\n", flush=True)
    path = DOCS / page
    if path.exists():
        pattern = rf"(?s)(<!-- table: {re.escape(name)} -->\n).*?(<!-- end -->)"
        path.write_text(re.sub(pattern, lambda m: f"{m[1]}\n{table}\n\n{m[2]}", path.read_text()))
