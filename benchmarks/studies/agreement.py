"""`agreement`, and the differences between groups that `mean` gives.

The table is NHANES, where the class is glycaemia by HbA1c and the source is what a doctor said.
With --csv it is any table whose classes are known on every row. Two more sources are simulated:
a twin, whose answers are the source's shuffled within each true class, so that it is exactly as
good, and a worse one, with a fifth of the source's answers shuffled. The groups are compared on
the share of the commonest class.

A draw takes a cohort from the table with replacement, and reviews charts at random, or in equal
strata of the source's answer. The truth is the whole table's.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sas_glm as sas

from ..runner import Draws, arguments, mean_with_error, publish, run

PAGE = Path(__file__).with_suffix(".md")
COHORT, LABELS = 3000, (100, 400)
REVIEWS = {"Random": None, "Stratified": "source"}
SOURCES = ["source", "twin", "worse"]
COLUMNS = ["estimate", "ci_lower", "ci_upper"]


def glycaemia() -> pd.DataFrame:
    rows, names = sas.datasets.load_nhanes(), ["no", "prediabetes", "yes"]
    truth = pd.cut(rows["hba1c"], [0, 5.65, 6.45, 99], labels=names)
    return pd.DataFrame({"truth": truth, "source": rows["told_diabetes"], "group": rows["sex"]})


def with_other_sources(rows: pd.DataFrame) -> pd.DataFrame:
    rows, rng = rows.dropna().astype(str), np.random.default_rng(0)
    twin = rows.groupby("truth")["source"].transform(lambda own: rng.permutation(own.to_numpy()))
    shuffled = rng.permutation(rows["source"].to_numpy())
    worse = rows["source"].where(rng.random(len(rows)) > 0.2, shuffled)
    commonest = rows["truth"] == rows["truth"].mode()[0]
    rows = rows.assign(twin=twin, worse=worse).astype("category")
    return rows.assign(commonest=commonest)


def from_labels(rows: pd.DataFrame, weight: Any) -> dict[str, Any]:
    """Every estimate from these rows alone, in the order of the package's tables."""
    classes = np.array(rows["truth"].cat.categories, object)
    share = np.asarray(weight / np.sum(weight))
    is_true = np.equal.outer(classes, rows["truth"].to_numpy(object))
    metrics, by_class = [], []
    with np.errstate(invalid="ignore"):
        for source in SOURCES:
            is_given = np.equal.outer(classes, rows[source].to_numpy(object))
            true, given, right = is_true @ share, is_given @ share, (is_true & is_given) @ share
            f1, chance = 2 * right / (true + given), true @ given
            metrics.append([right.sum(), (right.sum() - chance) / (1 - chance), f1.mean()])
            specificity = (1 - true - given + right) / (1 - true)
            by_class.append(np.c_[right / true, specificity, right / given, f1])
        in_group = np.eye(len(rows["group"].cat.categories))[rows["group"].cat.codes].T
        means = in_group @ (share * rows["commonest"].to_numpy()) / (in_group @ share)
    return {
        "metrics": np.ravel(metrics),
        "by_class": np.ravel(by_class),
        "differences": np.ravel(np.subtract(metrics[1:], metrics[0])),
        "versus": means[1:] - means[0],
    }


def draw(table: pd.DataFrame, labels: int, by: str | None, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, labels])
    cohort = table.sample(COHORT, replace=True, random_state=rng, ignore_index=True)
    wave = sas.draw_labels(cohort, labels, by=by, random_state=rng)
    frames = wave.selected, wave.unlabeled.drop(columns=["truth", "commonest"])
    found = sas.agreement(f"truth ~ {' + '.join(SOURCES)}", *frames, label_prob="label_prob")
    first = table["group"].cat.categories[0]
    versus = sas.mean("commonest ~ group | source", *frames, versus=first, label_prob="label_prob")
    # A class that no chart showed is not listed.
    measures = found.by_class.index.unique("measure")
    every = pd.MultiIndex.from_product([SOURCES, table["truth"].cat.categories, measures])
    tables = {
        "metrics": found.metrics,
        "by_class": found.by_class.reindex(every),
        "differences": found.differences,
        "versus": versus,
    }
    alone = from_labels(wave.selected, 1 / wave.selected["label_prob"])
    record = {name: np.c_[own[COLUMNS], alone[name]] for name, own in tables.items()}
    return record | {"twin": found.differences.loc["twin", "p_value"]}


def figures(found: Any, truth: Any) -> list[Any]:
    """An estimate that is NaN counts as not covered. Errors are over the draws that have both."""
    estimate, lower, upper, alone = found.transpose(2, 0, 1)
    covered = (lower <= truth) & (truth <= upper)
    both = np.isfinite(estimate + alone)
    ours, theirs = (np.where(both, own - truth, 0) ** 2 for own in (estimate, alone))
    ratio = np.sqrt(ours.sum(axis=0) / theirs.sum(axis=0))
    lowest = covered.mean(axis=0).min()
    return [
        len(covered),
        mean_with_error(covered),
        lowest,
        f"{ratio.mean():.2f}",
        f"{ratio.max():.2f}",
    ]


def report(name: str, table: pd.DataFrame, cells: dict[tuple[str, int], Draws]) -> None:
    truth = from_labels(table, np.ones(len(table)))
    rows = [
        [name, f"`{part}`", *cell, *figures(draws[part], truth[part])]
        for part in truth
        for cell, draws in cells.items()
    ]
    for cell, draws in cells.items():
        together = np.hstack([draws[part] for part in truth]), np.hstack(list(truth.values()))
        rows.append([name, "All", *cell, *figures(*together)])
    header = ["Table", "Estimates", "Review", "Charts", "Draws", "Coverage", "Lowest"]
    publish(PAGE, "agreement", [*header, "Error", "Highest"], rows, keys=4)
    rows = [[name, *cell, *np.mean(draws["twin"] < 0.05, axis=0)] for cell, draws in cells.items()]
    publish(PAGE, "twins", ["Table", "Review", "Charts", "Accuracy", "Kappa", "Macro-F1"], rows, 3)


def main() -> None:
    parser = arguments(__doc__, draws=300)
    parser.add_argument("--csv", help="a table whose classes are known on every row")
    parser.add_argument("--columns", nargs=3, metavar=("TRUTH", "SOURCE", "GROUP"))
    parser.add_argument("--name", default="Own table", help="names the runs and rows of --csv")
    args = parser.parse_args()
    if not args.csv:
        name, rows = "NHANES", glycaemia()
    elif args.columns:
        name, rows = args.name, pd.read_csv(args.csv, dtype=str)[args.columns]
    else:
        raise SystemExit("--csv needs --columns")
    table = with_other_sources(rows.set_axis(["truth", "source", "group"], axis=1))
    cells = {}
    for labels in LABELS:
        for review, by in REVIEWS.items():
            case, one = f"agreement {name} {review} {labels}", partial(draw, table, labels, by)
            if draws := run(case, one, args.draws, args.only):
                cells[review, labels] = draws
    report(name, table, cells)


if __name__ == "__main__":
    main()
