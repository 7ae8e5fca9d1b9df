"""A table's rows, repeated in Parquet files, for the benchmarks of large fits."""

import argparse
import re
import shutil
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sas_glm as sas

from ..populations import CODES, Population, code_table
from ..runner import arguments, cases, own_table_arguments

PARTS = 8
"""The files that hold `--rows` rows."""


def table_arguments(description: str | None) -> argparse.ArgumentParser:
    parser = own_table_arguments(arguments(description, draws=0))
    parser.set_defaults(rows=1_000_000)
    return parser


def chosen_table(args: argparse.Namespace) -> tuple[str, Population]:
    """The table of --csv, or else a simulated one, with its name."""
    if args.csv:
        return args.name, cases(args, {})[args.name]()
    return "Simulated codes", Population(code_table(125_500, 700), CODES, labels=args.labels)


@dataclass(frozen=True)
class Files:
    """A model, with its labeled rows and one file of unlabeled ones in `folder`."""

    folder: Path
    formula: str
    family: str = "binomial"
    weights: str | None = None

    @staticmethod
    def write(population: Population, folder: Path, part_rows: int) -> "Files":
        rows = population.rows.sample(frac=1, random_state=0)
        rows[: population.labels].to_parquet(folder / "labeled.parquet", index=False)
        others = rows[population.labels :].drop(columns=population.outcome)
        part = others.iloc[np.arange(part_rows) % len(others)]
        part.to_parquet(folder / "part.parquet", index=False)
        return Files(folder, population.formula, population.family, population.weights)

    def repeated(self, parts: int) -> str:
        """A folder with this many copies of the unlabeled file."""
        folder = self.folder / f"{parts}-parts"
        if not folder.exists():
            folder.mkdir()
            for part in range(parts):
                shutil.copyfile(self.folder / "part.parquet", folder / f"part.{part}.parquet")
        return str(folder)

    def fit(self, unlabeled: Any, **options: Any) -> sas.SASResult:
        labeled = pd.read_parquet(self.folder / "labeled.parquet")
        options |= {"family": self.family, "weights": self.weights}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sas.SASWarning)
            return sas.fit(self.formula, labeled, unlabeled, progress=False, **options)


def warm_up() -> None:
    """Load what the first fit in a process would, so that no timing includes it."""
    data = sas.simulate(n_total=2000, p=16, q=3)
    sas.fit(data.formula, data.labeled, data.unlabeled)


def passes(summary: str) -> str:
    """How often the source was read, which a summary gives unless it was in memory."""
    found = re.search(r"Passes over them: +(\d+)", summary)
    return found[1] if found else ""


def largest_move(res: pd.DataFrame, expected: pd.DataFrame) -> float:
    """The most that an estimate or its standard error differs by, in standard errors."""
    return float((res - expected).abs().div(expected["se"], axis=0).max(axis=None))


def estimates(res: sas.SASResult) -> pd.DataFrame:
    return pd.DataFrame({"estimate": res.params, "se": res.bse})
