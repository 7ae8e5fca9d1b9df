"""Small and lopsided reviews: a prevalence, and a code's PPV and sensitivity, on every draw.

Each cell draws 3,000 patients, who have a code that is useless, fair or nearly perfect.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

import sas_glm as sas

from ..runner import Draws, arguments, publish, rms, run
from . import one_code

PAGE, PATIENTS = Path(__file__).with_suffix(".md"), 3000
CODES = {"useless": (0.3, 0.3), "fair": (0.8, 0.15), "nearly perfect": (0.98, 0.01)}
"""The shares of the cases, and of the others, that have the code."""
MEASURES = "prevalence", "ppv", "sensitivity"
CHECKED = 4
"""So many draws of each cell go through the public call too, to check `one_code`."""


@dataclass(frozen=True)
class Cell:
    review: str
    labels: int
    prevalence: float
    code: str

    @property
    def truth(self) -> list[float]:
        found, false = np.multiply(CODES[self.code], [self.prevalence, 1 - self.prevalence])
        return [self.prevalence, found / (found + false), CODES[self.code][0]]

    def cohort(self, seed: int) -> tuple[Any, Any, Any, Any]:
        """Each patient's outcome, code and chance of review, and whether the chart was drawn.

        A stratified review takes half its charts from the coded patients, or all of them.
        """
        rng = np.random.default_rng([seed, self.labels, round(100 * self.prevalence)])
        y = rng.random(PATIENTS) < self.prevalence
        coded = 1 * (rng.random(PATIENTS) < np.where(y, *CODES[self.code]))
        stratum = coded * (self.review == "stratified")
        sizes = np.bincount(stratum)
        wanted = np.minimum(self.labels // len(sizes), sizes)
        place = np.where(stratum, np.cumsum(stratum), np.cumsum(1 - stratum))
        return 1 * y, coded, (wanted / sizes)[stratum], place <= wanted[stratum]


CELLS = [
    Cell(*levels)
    for levels in product(
        ("random", "stratified"), (20, 50, 100, 200), (0.02, 0.13, 0.5, 0.95), CODES
    )
]


def public_call(y: Any, coded: Any, chance: Any, drawn: Any, seed: int) -> Any:
    rows = pd.DataFrame({"y": y, "coded": coded, "chance": chance})
    frames = rows[drawn], rows[~drawn].drop(columns="y")
    found = sas.evaluate("y ~ coded", *frames, label_prob="chance", random_state=seed)
    table = pd.concat([found.metrics, found.at_thresholds(1).droplevel(0)]).loc[list(MEASURES)]
    return table[["estimate", "ci_lower", "ci_upper"]].to_numpy()


def draw(cell: Cell, seed: int) -> dict[str, Any]:
    from ppi_py import ppi_mean_ci, ppi_mean_pointestimate

    y, coded, _, drawn = cohort = cell.cohort(seed)
    ours, gap = one_code.evaluate(*cohort, seed), 0.0
    if seed < CHECKED:
        quick, ours = ours, public_call(*cohort, seed)
        gap = np.nanmax(np.abs(quick - ours).T / (ours[:, 2] - ours[:, 1]))
    y = 1.0 * y[drawn]
    record = {"ours": ours, "gap": gap, "cases": y.sum()}
    if cell.review == "stratified":
        return record
    arrays = y, 1.0 * coded[drawn], 1.0 * coded[~drawn]
    ppi = [ppi_mean_pointestimate(*arrays), *ppi_mean_ci(*arrays, alpha=0.05)]
    wilson = proportion_confint(y.sum(), len(y), method="wilson")
    return record | {"ppi": np.ravel(ppi), "alone": [y.mean(), *wilson]}


def judge(cell: Cell, draws: Draws) -> dict[str, float]:
    """A sensitivity has a meaning once a case is labeled. Any other NaN counts as a miss."""
    truth, (estimate, lower, upper) = cell.truth, draws["ours"].transpose(2, 0, 1)
    covered = (lower <= truth) & (truth <= upper)
    found = {"prevalence": covered[:, 0].mean(), "ppv": covered[:, 1].mean()}
    found["sensitivity"] = covered[draws["cases"] > 0, 2].mean()
    found["Shortcut's gap"] = draws["gap"].max()
    if "ppi" not in draws:
        return found
    error, ppi, alone = rms(estimate[:, 0] - truth[0]), draws["ppi"].T, draws["alone"].T
    return found | {
        "PPI++ covers": np.mean((ppi[1] <= truth[0]) & (truth[0] <= ppi[2])),
        "Error over PPI++'s": error / rms(ppi[0] - truth[0]),
        "Error over the labels'": error / rms(alone[0] - truth[0]),
        "Width over Wilson's": np.mean((upper - lower)[:, 0]) / np.mean(alone[2] - alone[1]),
    }


def main() -> None:
    args = arguments(__doc__, draws=400).parse_args()
    rows = {}
    for cell in CELLS:
        name = "small " + " ".join(map(str, vars(cell).values()))
        if draws := run(name, partial(draw, cell), args.draws, args.only):
            levels = cell.review, cell.labels, f"{cell.prevalence:.0%}", cell.code
            rows[levels] = judge(cell, draws)
    table = pd.DataFrame(rows).T.rename_axis(["Review", "Labels", "Cases", "Code"])
    summary = table.agg(["mean", "min", "max"]).T
    publish(PAGE, "summary", ["Over the cells", "Mean", "Least", "Most"], summary.itertuples())
    cells = table.drop(columns="Shortcut's gap").reset_index().astype(object).fillna("")
    publish(PAGE, "cells", list(cells.columns), cells.to_numpy())


if __name__ == "__main__":
    main()
