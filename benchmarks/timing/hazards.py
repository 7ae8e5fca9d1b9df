"""The time and memory of a Cox fit, against a yes-or-no fit to the same rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import sas_glm as sas

from .reviewed_cost import peak_megabytes, seconds

LABELS, COLUMNS = 500, 8
TERMS = f"a + {' + '.join(f'x{j}' for j in range(COLUMNS))} | coded + to_code + followed + noted"
PAGE = """# The cost of a Cox fit

`python -m benchmarks.timing.hazards` wrote this page. The model has {columns} slopes and {labels}
labels. Each time is processor time, over that of a logistic fit to the event with the same columns
reviewed. The peak is the memory that Python allocates with the outcome reviewed, for Parquet
and `cache=False`.

| Rows | Time, outcome reviewed | Time, exposure reviewed | Peak |
| --- | --- | --- | --- |
"""


def table(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(size)
    rows = pd.DataFrame(rng.normal(size=(size, COLUMNS))).add_prefix("x")
    a, followed = rng.binomial(1, 0.3, size), rng.uniform(1, 10, size)
    onset = rng.exponential(20 * np.exp(-0.7 * a - 0.5 * rows["x0"]))
    event, time, wrong = onset < followed, np.minimum(onset, followed), rng.random((2, size)) < 0.1
    rows = rows.assign(a=a, noted=a ^ wrong[0], followed=followed, time=time, event=1 * event)
    coded = event ^ wrong[1]
    return rows.assign(coded=1 * coded, to_code=np.where(coded, time + rng.random(size), followed))


def main() -> None:
    page = PAGE.format(columns=COLUMNS + 1, labels=LABELS)
    for size, repeats in ((10_000, 3), (250_000, 1), (1_000_000, 1)):
        rows = table(size)
        fit = partial(sas.fit, labeled_df=rows[:LABELS], unlabeled_df=rows[LABELS:], progress=False)
        cox = partial(fit, f"Surv(time, event) ~ {TERMS}", family="cox")
        ratios = [
            seconds(partial(cox, reviewed=name), repeats)
            / seconds(partial(fit, f"event ~ {TERMS}", reviewed=name), repeats)
            for name in ("event", "a")
        ]
        with tempfile.TemporaryDirectory() as folder:
            rows[LABELS:].to_parquet(path := Path(folder) / "rows.parquet", row_group_size=50_000)
            peak = peak_megabytes(partial(cox, unlabeled_df=path, cache=False))
        page += f"| {size:,} | {ratios[0]:.1f} | {ratios[1]:.1f} | {peak:.0f} MB |\n"
        print(page.splitlines()[-1], flush=True)
    Path(__file__).with_suffix(".md").write_text(page)


if __name__ == "__main__":
    main()
