"""The time and memory of `sas.estimate` and `sas.incidence`."""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sas_glm as sas

from ..runner import publish
from .hazards import LABELS, TERMS, table
from .reviewed_cost import peak_megabytes, seconds

PAGE = Path(__file__).with_suffix(".md")
MODEL, REPLICATES = f"event ~ {TERMS.partition('|')[0]}", 200


def logistic(spent: list[float], rows: pd.DataFrame, weights: Any) -> Any:
    started = time.process_time()
    params = smf.glm(MODEL, rows, family=sm.families.Binomial(), var_weights=weights).fit().params
    spent.append(time.process_time() - started)
    return params


def cost_of_estimate(size: int) -> list[str]:
    rows, spent = table(size), list[float]()
    frames = rows[:LABELS], rows[LABELS:].drop(columns="a")
    formula = f"a ~ event + noted + {' + '.join(rows.filter(regex='^x'))}"
    call = partial(sas.estimate, partial(logistic, spent), formula, *frames, progress=False)
    fit = partial(sas.fit, f"{MODEL} | noted", *frames, reviewed="a", progress=False)
    one_fit, whole = seconds(fit, 2), seconds(call, 1)
    inside = sum(spent)
    on_all_rows = REPLICATES * seconds(partial(logistic, [], rows, 1.0 + 0 * rows["a"]), 1)
    # With a function that needs no memory itself, the peak is the package's own.
    mean = partial(sas.estimate, lambda rows, w: w @ rows["a"] / w.sum(), formula, *frames)
    peak = peak_megabytes(partial(mean, progress=False)) / (rows.memory_usage().sum() / 1e6)
    ratios = whole / (inside + one_fit), on_all_rows / whole, peak
    return [f"{size:,}", *(f"{ratio:.2f}" for ratio in ratios)]


def cost_of_incidence(size: int) -> list[str]:
    rows, repeats = table(size), 3 if size < 100_000 else 1
    formula = "Surv(time, event) ~ a | coded + to_code + followed"
    curves = partial(sas.incidence, formula, rows[:LABELS], progress=False)
    cox = partial(sas.fit, formula, rows[:LABELS], family="cox", progress=False)
    ours, theirs = (seconds(partial(call, rows[LABELS:]), repeats) for call in (curves, cox))
    with tempfile.TemporaryDirectory() as folder:
        rows[LABELS:].to_parquet(path := Path(folder) / "rows.parquet", row_group_size=50_000)
        peak = peak_megabytes(partial(curves, path, cache=False))
    return [f"{size:,}", f"{ours / theirs:.2f}", f"{peak:.0f} MB"]


def main() -> None:
    header = ["Rows", "Time ÷ (function + fit)", "Gain on full replicates", "Peak ÷ table"]
    publish(PAGE, "estimate", header, [cost_of_estimate(n) for n in (10_000, 100_000, 1_000_000)])
    rows = [cost_of_incidence(size) for size in (10_000, 250_000, 1_000_000)]
    publish(PAGE, "incidence", ["Rows", "Time ÷ Cox fit's", "Peak"], rows)


if __name__ == "__main__":
    main()
