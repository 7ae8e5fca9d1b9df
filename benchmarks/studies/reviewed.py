"""Reviewed covariates: coverage, the error against generalised raking, and choosing charts.

Some tasks are simulated or bundled. The others need tables that are not in the repository:
--measured is NHANES with reported and measured values, and --stays is the hospital discharges.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import pandas as pd

import sas_glm as sas
from sas_glm._planning import from_fit

from ..populations import FAMILIES, solve_glm
from ..runner import Z, arguments, mean_with_error, publish, ratio_with_error, rms, run
from . import censored, designs
from .raking import raked_terms, raked_weights

PAGE = Path(__file__).with_suffix(".md")
PEOPLE = "age + sex + race"
SMOKING = f"cotinine_high + {PEOPLE} + bmi | reported_smoking"
BUNDLED = "age + sex + race_ethnicity"


@cache
def bundled() -> pd.DataFrame:
    used = ["bmi", "reported_bmi", "told_diabetes", "difficulty_walking", "diet"]
    rows = sas.datasets.load_nhanes().dropna(subset=used)
    noise = np.random.default_rng(0).random((2, len(rows)))
    return rows.assign(
        obese=1 * (rows["bmi"] >= 30),
        useless=noise[0],
        # Two yes-or-no answers, which say little of the size of the BMI.
        says_overweight=1 * (rows["reported_bmi"] + 10 * (noise[1] - 0.5) > 27),
        poor_diet=1 * (rows["diet"] == "fair or poor"),
    )


@cache
def measured(path: str) -> pd.DataFrame:
    return pd.read_csv(path).assign(diabetes=lambda rows: 1 * (rows["hba1c"] >= 6.5))


@cache
def stays(path: str) -> pd.DataFrame:
    """Age, sex and 49 common codes, and the kidney code with an invented stand-in for it."""
    rows = pd.read_csv(path, usecols=lambda name: name == "y_hf" or name.startswith("x_"))
    every = rows.filter(like="x_dx_").drop(columns="x_dx_585")
    codes = every.loc[:, every[rows["y_hf"] == 1].sum() >= 100].sum().nlargest(49).index
    chance = np.where(rows["x_dx_585"], 0.7, 0.02)
    noted = np.random.default_rng(0).random(len(rows)) < chance
    return rows[["y_hf", "x_dx_585", "x_age", "x_female", *codes]].assign(noted=1 * noted)


@dataclass(frozen=True)
class Task:
    """Rows are drawn with replacement from a `table`, on which the regression is the truth."""

    table: Callable[[], pd.DataFrame]
    formula: str
    reviewed: tuple[str, ...]
    family: str = "binomial"
    strata: tuple[str, ...] = ()
    labels: int = 500
    total: int = 6000

    @cached_property
    def truth(self) -> tuple[pd.DataFrame, Any, pd.Series]:
        """The table's design, its outcome, and the coefficients."""
        outcome, covariates, _ = map(str.strip, re.split("[~|]", self.formula))
        rows = self.table().reset_index(drop=True)
        if covariates == ".":
            covariates = " + ".join(rows.columns.drop([outcome, "noted"]))
        x = pd.DataFrame(formulaic.model_matrix(covariates, rows), dtype=float)
        y = rows[outcome].to_numpy(float)
        return x, y, pd.Series(solve_glm(self.family, x.to_numpy(), y), x.columns)

    def cohort(self, seed: int) -> pd.DataFrame:
        places = np.random.default_rng([seed, 1]).integers(len(self.table()), size=self.total)
        return self.table().iloc[places].set_axis(places)

    def fit(self, labeled: Any, others: Any, seed: int, **options: Any) -> sas.SASResult:
        options |= {"reviewed": list(self.reviewed), "family": self.family, "random_state": seed}
        return sas.fit(self.formula, labeled, others.drop(columns=list(self.reviewed)), **options)


def influences(res: sas.SASResult, labeled: Any, others: Any) -> Any:
    """The fit's own φ on every row, the labeled ones first, so that raking has the same help."""
    record, parts = res._record, []
    for chunk in from_fit._chunks(record, from_fit._open(record, labeled, others)):
        x = chunk.w[:, : len(record.estimate.risk)]
        y = from_fit.imputed(record, chunk.w, chunk.offset) if chunk.y is None else chunk.y
        terms = (
            x * (chunk.share * (y - record.family.mean(record.linear(x, chunk.offset))))[:, None]
        )
        parts.append(terms.reshape(len(chunk.rows), -1, x.shape[1]).sum(axis=1))
    return np.vstack(parts)


def weighted_glm(family: str, x: Any, y: Any, weight: Any) -> Any:
    """With a faint ridge, so that a level with no labeled event leaves a finite error."""
    link, weight, coef = FAMILIES[family].link, weight / weight.sum(), np.zeros(x.shape[1])
    ridge = np.diag(1e-5 * x.var(axis=0))
    for _ in range(60):
        eta = x @ coef
        hessian = (x.T * (weight * link.inverse_deriv(eta))) @ x + ridge
        step = np.linalg.lstsq(hessian, x.T @ (weight * (y - link.inverse(eta))) - ridge @ coef)[0]
        coef += step if family == "gaussian" else step / max(1, abs(x @ step).max() / 5)
        if abs(x @ step).max() < 1e-6:
            break
    return coef


def glm_influence(family: str, x: Any, y: Any, weight: Any, coef: Any) -> Any:
    """Each row's influence on a weighted fit, for each unit of its weight."""
    link, eta = FAMILIES[family].link, x @ coef
    hessian = (x.T * (weight * link.inverse_deriv(eta))) @ x
    return x * (y - link.inverse(eta))[:, None] @ np.linalg.pinv(hessian)


def draw(task: Task, seed: int) -> dict[str, Any]:
    rows, (x, y, beta) = task.cohort(seed), task.truth
    stratum = rows.groupby([*task.strata] or np.zeros(len(rows))).ngroup().to_numpy()
    sizes = np.bincount(stratum)[stratum]
    wanted = np.minimum(task.labels // (stratum.max() + 1), sizes)
    read = pd.Series(stratum).groupby(stratum).cumcount().to_numpy() < wanted
    chance = np.r_[(wanted / sizes)[read], (wanted / sizes)[~read]]
    rows = rows.assign(chance=wanted / sizes) if task.strata else rows
    frames = rows[read], rows[~read]
    res = task.fit(*frames, seed, label_prob="chance" if task.strata else None)

    places = frames[0].index
    auxiliary, is_read = influences(res, *frames), np.arange(len(rows)) < read.sum()
    raked = raked_weights(auxiliary, is_read, chance)
    glm = partial(weighted_glm, task.family, x.to_numpy()[places], y[places])
    fits = {
        "ours": res.params[beta.index],
        "raking": glm(raked),
        "alone": glm(1 / chance[: len(places)]),
    }
    # The other two have no solution for a column with no labeled event, so none is scored there.
    solvable = x.to_numpy()[places][y[places] != 0].any(axis=0)
    errors = {k: ((coef - beta) * x.std()).where(solvable)[1:] for k, coef in fits.items()}
    own = glm_influence(task.family, x.to_numpy()[places], y[places], raked, fits["raking"])
    raking_se = np.linalg.norm(raked_terms(own, auxiliary, is_read, raked), axis=0)
    return errors | {
        "raking z": errors["raking"] / (raking_se * x.std())[1:],
        "z": ((res.params - beta) / res.bse)[beta.index],
        "se": (res.bse * x.std())[beta.index[1:]],
    }


def _misread(truth: Any, seed: int) -> Any:
    """A stand-in for a yes or no, which is wrong on 15% of the rows."""
    return 1 * (
        np.asarray(truth, bool) ^ (np.random.default_rng([seed, 2]).random(len(truth)) < 0.15)
    )


def cluster_draw(seed: int) -> dict[str, Any]:
    """120 whole patients are reviewed for `group`, which the records get wrong visit by visit."""
    rows = designs.visits(seed, 2000, 5)
    rows, read = rows.assign(noted=_misread(rows["group"], seed)), rows["patient"] < 120
    frames = rows[read], rows[~read].drop(columns="group")
    formula, options = "y ~ age + sex + group + lab | noted", {"cluster": "patient"}
    res = sas.fit(formula, *frames, reviewed="group", random_state=seed, **options)
    return {"z": (res.params - designs.visits_truth().to_numpy()) / res.bse}


def censored_draw(everyone: bool, seed: int) -> dict[str, Any]:
    """`stage` is reviewed, and a fifth of the charts are lost. All may have the follow-up."""
    case = censored.Case()
    rows = case.rows(seed, 5000)
    rows["noted"] = _misread(rows["stage"], seed)
    rows["chance"] = 250 / rows.groupby("noted")["noted"].transform("size")
    drawn = rows.groupby("noted").cumcount() < 250
    lost = np.random.default_rng([seed, 3]).random(len(rows)) < np.where(rows["noted"], 0.3, 0.1)
    reviewed = ["stage"] if everyone else ["stage", "years", "event", "died"]
    surrogates = "noted" if everyone else f"noted + {case.surrogates}"
    frames = rows.assign(stage=rows["stage"].mask(lost))[drawn], rows[~drawn].drop(columns=reviewed)
    options = {"reviewed": reviewed, "horizon": 5, "label_prob": "chance", "random_state": seed}
    res = sas.fit(f"{censored.OUTCOME} ~ {case.covariates} | {surrogates}", *frames, **options)
    return {"z": (res.params - censored.truth(case)[2]) / res.bse}


def choice_draw(task: Task, seed: int) -> dict[str, Any]:
    """A random pilot of 200 and 300 charts chosen for the exposure, against 500 random ones."""
    rows, (exposure,) = task.cohort(seed), task.reviewed
    wave = task.fit(rows[:200], rows[200:], seed).select_labels(
        rows[:200], rows[200:], 300, [exposure], seed
    )
    both = pd.concat([wave.labeled, wave.selected])
    fits = {
        "chosen": task.fit(both, wave.unlabeled, seed, label_prob="label_prob"),
        "random": task.fit(rows[:500], rows[500:], seed),
    }
    errors = {name: fit.params[exposure] - task.truth[2][exposure] for name, fit in fits.items()}
    return errors | {"z": errors["chosen"] / fits["chosen"].bse[exposure]}


def tasks(measured_path: str | None, stays_path: str | None) -> dict[str, Task]:
    diabetes = f"high_hba1c ~ {BUNDLED} +"
    found = {
        "Diabetes and BMI both reviewed": Task(
            bundled, f"{diabetes} bmi | told_diabetes + reported_bmi", ("high_hba1c", "bmi")
        ),
        "BMI and its square, from two answers": Task(
            bundled, f"{diabetes} bmi + I(bmi**2) | says_overweight + poor_diet", ("bmi",)
        ),
    }
    if measured_path:
        table, cotinine = partial(measured, measured_path), ("cotinine_high",)
        found |= {
            "Diabetes on cotinine": Task(table, f"diabetes ~ {SMOKING}", cotinine),
            "The same, in equal strata": Task(
                table, f"diabetes ~ {SMOKING}", cotinine, strata=("diabetes", "reported_smoking")
            ),
            "HDL on cotinine": Task(table, f"hdl ~ {SMOKING}", cotinine, "gaussian"),
            "Diabetes on classes of BMI": Task(
                table, f"diabetes ~ bmi_class + {PEOPLE} | reported_bmi", ("bmi_class",)
            ),
        }
    if stays_path:
        table = partial(stays, stays_path)
        found["Heart failure on 52 columns"] = Task(
            table, "y_hf ~ . | noted", ("x_dx_585",), total=20_000
        )
    return found


DESIGNS = {
    "Clusters": cluster_draw,
    "Censored, follow-up reviewed, charts lost": partial(censored_draw, False),
    "Censored, follow-up known, charts lost": partial(censored_draw, True),
}


def coverage(z: Any) -> list[str]:
    """The mean and the worst coefficient's coverage, and the range of 1/SD(z)."""
    covered, scale = abs(z) < Z, 1 / z.std(axis=0)
    return [
        mean_with_error(covered),
        f"{covered.mean(axis=0).min():.3f}",
        f"{scale.min():.2f}–{scale.max():.2f}",
    ]


def main() -> None:
    parser = arguments(__doc__, draws=300)
    parser.add_argument("--measured", help="the path of a CSV file")
    parser.add_argument("--stays", help="the path of a CSV file")
    args, rows, of_slopes = parser.parse_args(), [], []
    found = tasks(args.measured, args.stays)
    for name, task in found.items():
        if draws := run(f"reviewed {name}", partial(draw, task), args.draws, args.only):
            errors = [rms(draws[method]) for method in ("alone", "raking", "ours")]
            rows.append([name, *errors, *coverage(draws["z"])])
            theirs = draws["raking z"][np.isfinite(draws["raking z"])]
            of_slopes.append([name, np.mean(abs(draws["z"][:, 1:]) < Z), np.mean(abs(theirs) < Z)])
    for name, function in DESIGNS.items():
        if draws := run(f"reviewed {name}", function, args.draws, args.only):
            rows.append([name, "", "", "", *coverage(draws["z"])])
    header = ["Task", "Labels alone", "Raking", "SAS", "Coverage", "Worst one", "SE over spread"]
    publish(PAGE, "reviewed", header, rows, keys=1)
    publish(PAGE, "raking coverage", ["Task", "SAS", "Raking"], of_slopes, keys=1)
    if args.measured:
        function = partial(choice_draw, found["Diabetes on cotinine"])
        if draws := run("reviewed choice", function, args.draws, args.only):
            ratio = ratio_with_error(draws["chosen"] ** 2, draws["random"] ** 2)
            header = ["Squared error, over random", "Coverage"]
            publish(PAGE, "reviewed choice", header, [[ratio, np.mean(abs(draws["z"]) < Z)]])


if __name__ == "__main__":
    main()
