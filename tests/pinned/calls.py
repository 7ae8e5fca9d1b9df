"""Calls whose numbers a release gave, over the options and the outputs.

`python -m tests.pinned.calls FILE` records the numbers of the installed code that differ from the
released ones. The rows are chosen by a hash of their positions, so they do not depend on NumPy's
random streams.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import sas_glm as sas

DIABETES = "high_hba1c ~ age + bmi + sex + smoking | told_diabetes + takes_pills"
ONSET = "Surv(years, event, competing=died) ~ age + bmi + sex | coded + followed"
HAZARD = "Surv(years, event, competing=died) ~ high_hba1c + age + sex"

DATA = Path(__file__).parents[1] / "data"
RELEASES = "0.3.0", "0.4.0", "0.5.0"
"""Each one's file has the numbers that were new in it, or that it corrected."""

TOLERANCE = 0.01
"""In standard errors, or in tenths of a value that has none. The solvers stop far closer than
this to the solution, so it leaves room for another BLAS and for other starting points."""


def _uniform(size, salt):
    return pd.util.hash_array(np.arange(size) + salt * size) / 2.0**64


def cohort():
    """NHANES, with invented patients, weights, counts and follow-up."""
    used = ["bmi", "reported_bmi", "hdl", "told_diabetes", "systolic_bp"]
    rows = sas.datasets.load_nhanes().dropna(subset=used).reset_index(drop=True)[:3000]
    draw = [_uniform(len(rows), salt) for salt in range(1, 8)]
    onset = -np.log(draw[0]) * 14 / np.exp(0.02 * (rows["age"] - 50) + rows["high_hba1c"])
    death, loss = -np.log(draw[1]) * 40, 1 + 11 * draw[2]
    years = np.minimum(onset, np.minimum(death, loss))
    exposure = 0.5 + draw[3]
    admissions = np.floor(-np.log(draw[4]) * exposure * np.exp(0.02 * (rows["age"] - 50)))
    return rows.assign(
        patient=np.arange(len(rows)) // 3,
        weight=1 + np.arange(len(rows)) // 3 % 4,
        fold=np.arange(len(rows)) % 4,
        chance=np.where(rows["told_diabetes"] == "yes", 0.45, 0.15),
        ticket=draw[5],
        years=years,
        event=onset == years,
        died=death == years,
        coded=1 * (((onset == years) & (years < 5)) ^ (draw[6] < 0.08)),
        followed=np.minimum(np.minimum(death, loss), 5),
        to_code=np.minimum(years + 0.3 * draw[3], loss),
        exposure=exposure,
        admissions=admissions,
        claims=np.floor(admissions + 1.5 * draw[6]),
    )


def _split(rows, chance=0.17):
    reviewed = rows["ticket"] < chance
    return rows[reviewed], rows[~reviewed]


def _outputs(res, rows):
    return {
        "coefficients": res.tidy()[["estimate", "std_err", "penalized"]],
        "patients": res.get_prediction(rows[:3]).summary_frame(),
        "accuracy": res.evaluate().metrics,
        "averages": res.avg_predictions(rows, {"sex": ["female", "male"]}),
        "difference": res.avg_comparisons(rows, "sex"),
    }


def default(rows):
    frames = _split(rows)
    res = sas.fit(DIABETES, *frames, evaluate_by="sex")
    return _outputs(res, rows) | {
        "population": res.get_prediction(rows[:3]).summary_frame(interval="population"),
        "imputed": res.impute(rows[:5]).to_frame(),
        "thresholds": res.evaluate().at_thresholds([0.1, 0.3]),
        "calibration": res.evaluate().calibration(4),
        "subgroups": res.evaluate(by="sex").metrics,
        "tests": res.wald_test_terms().table[["statistic"]],
        "plan": res.plan_labels([600, 1200], terms=["bmi"]),
        "wave": res.select_labels(*frames, 100).expected,
        "comparison": sas.compare(res, sas.fit_supervised(DIABETES, frames[0])),
    }


def recommended(rows):
    return _outputs(sas.fit(DIABETES, *_split(rows), imputer="guided", n_repeats=3), rows)


def as_in_the_paper(rows):
    keywords = {"folds": "fold", "cov_type": "paper", "lambda_direction": 0.03, "family": "probit"}
    return _outputs(sas.fit(DIABETES, *_split(rows), **keywords), rows)


def few_rows_for_the_columns(rows):
    data = sas.simulate(n_labeled=200, n_total=500, p=60, q=3)
    res = sas.fit(data.formula, data.labeled, data.unlabeled)
    return {"coefficients": res.tidy(terms=["x1", "x2", "x3"])[["estimate", "std_err"]]}


def stratified(rows):
    frames = _split(rows, rows["chance"])
    return _outputs(sas.fit(DIABETES, *frames, label_prob="chance", imputer="guided"), rows)


def clusters_and_weights(rows):
    rows = _whole_patients(rows)
    keywords = {"cluster": "patient", "weights": "weight", "imputer": "relaxed"}
    return _outputs(sas.fit(DIABETES, *_split(rows), **keywords), rows)


def measurement(rows):
    formula = "bmi ~ bs(age, df=4) + sex * smoking + np.log(hdl) | reported_bmi"
    return _outputs(sas.fit(formula, *_split(rows), family="gaussian", unpenalized=["sex"]), rows)


def rate(rows):
    formula = "admissions ~ age + sex + offset(np.log(exposure)) | np.log1p(claims)"
    return _outputs(sas.fit(formula, *_split(rows), family="poisson"), rows)


def censored(rows):
    keywords = {"horizon": 5, "censoring_strata": "sex", "family": "cloglog"}
    return _outputs(sas.fit(ONSET, *_split(rows), **keywords), rows)


def learner(rows):
    return _outputs(sas.fit(DIABETES, *_split(rows), imputer=LogisticRegression(tol=1e-9)), rows)


def labels_alone(rows):
    labeled, _ = _split(rows, rows["chance"])
    return _outputs(sas.fit_supervised(DIABETES, labeled, label_prob="chance"), rows)


def given_score(rows):
    formula = "high_hba1c ~ I(age / 200) | told_diabetes"
    found = sas.evaluate(formula, *_split(rows), by="sex")
    return {"accuracy": found.metrics, "thresholds": found.at_thresholds(0.3)}


def held_out(rows):
    found = sas.cross_validate(DIABETES, *_split(rows), n_splits=3, n_repeats=1)
    return {"metrics": found.summary_frame()}


def before_any_labels(rows):
    plan = sas.plan_study("I(0.03 + 0.67 * (told_diabetes == 'yes')) ~ age + bmi", rows)
    return {"plan": plan.plan_labels([200, 400]), "wave": plan.select_labels(200).expected}


def _whole_patients(rows):
    return rows.assign(ticket=rows.groupby("patient")["ticket"].transform("first"))


def _reviewing(rows, columns, chance=0.17):
    labeled, unlabeled = _split(rows, chance)
    return labeled, unlabeled.drop(columns=columns)


def prevalences(rows):
    formula = "high_hba1c ~ sex | told_diabetes + takes_pills"
    return {
        "random": sas.mean(formula, *_split(rows)),
        "stratified": sas.mean(formula, *_split(rows, rows["chance"]), label_prob="chance"),
        "clusters": sas.mean(
            formula, *_split(_whole_patients(rows)), cluster="patient", weights="weight"
        ),
        "no surrogate": sas.mean("high_hba1c ~ 1", *_split(rows)),
        "censored": sas.mean("Surv(years, event) ~ 1 | coded + followed", *_split(rows), horizon=5),
    }


def other_means(rows):
    return {
        "measurement": sas.mean("bmi ~ sex | reported_bmi", *_split(rows)),
        "count": sas.mean("admissions ~ 1 | claims", *_split(rows)),
    }


def shares(rows):
    return {"shares": sas.mean("smoking ~ sex | age + hdl", *_split(rows))}


def reviewed_exposure(rows):
    frames = _reviewing(rows, "high_hba1c", rows["chance"])
    formula = "coded ~ high_hba1c + age + sex | told_diabetes + takes_pills"
    return _outputs(sas.fit(formula, *frames, reviewed="high_hba1c", label_prob="chance"), rows)


def reviewed_both(rows):
    reviewed = ["event", "high_hba1c"]
    formula = "event ~ high_hba1c + age + sex | coded + told_diabetes"
    return _outputs(sas.fit(formula, *_reviewing(rows, reviewed), reviewed=reviewed), rows)


def reviewed_number(rows):
    formula = "high_hba1c ~ bmi + age + sex | reported_bmi"
    return _outputs(sas.fit(formula, *_reviewing(rows, "bmi"), reviewed="bmi"), rows)


def cautious(rows):
    frames = _split(rows, rows["chance"])
    return _outputs(sas.fit(DIABETES, *frames, label_prob="chance", cov_type="cautious"), rows)


def unread_charts(rows):
    labeled, unlabeled = _split(rows, rows["chance"])
    labeled = labeled.assign(high_hba1c=labeled["high_hba1c"].mask(labeled.index % 7 == 0))
    return _outputs(sas.fit(DIABETES, labeled, unlabeled, label_prob="chance"), rows)


def _ratios(res, rows):
    return {
        "coefficients": res.tidy()[["estimate", "std_err"]],
        "patients": res.get_prediction(rows[:3]).summary_frame(),
        "plan": res.plan_labels([600, 1200], terms=["age"]),
    }


def hazards_of_a_reviewed_outcome(rows):
    frames = _reviewing(rows, ["years", "event"])
    res = sas.fit(f"{HAZARD} | coded + to_code + followed", *frames, family="cox")
    return _ratios(res, rows) | {"wave": res.select_labels(*frames, 100).expected}


def hazards_of_a_reviewed_exposure(rows):
    frames = _reviewing(rows, "high_hba1c", rows["chance"])
    keywords = {"family": "cox", "reviewed": "high_hba1c", "label_prob": "chance"}
    res = sas.fit(f"{HAZARD} | told_diabetes", *frames, **keywords)
    return _ratios(res, rows) | {"wave": res.select_labels(*frames, 100).expected}


def hazards_with_both_reviewed(rows):
    reviewed = ["years", "event", "died", "high_hba1c"]
    frames = _reviewing(_whole_patients(rows), reviewed)
    keywords = {"family": "cox", "reviewed": reviewed, "cluster": "patient", "weights": "weight"}
    formula = f"{HAZARD} | coded + to_code + told_diabetes"
    return _ratios(sas.fit(formula, *frames, cov_type="cautious", **keywords), rows)


def hazards_from_the_labels_alone(rows):
    labeled, _ = _split(rows, rows["chance"])
    return _ratios(sas.fit_supervised(HAZARD, labeled, family="cox", label_prob="chance"), rows)


def reviewed_interaction(rows):
    frames = _reviewing(rows, "high_hba1c")
    formula = "hdl ~ high_hba1c * age + sex | told_diabetes"
    return _outputs(sas.fit(formula, *frames, reviewed="high_hba1c", family="gaussian"), rows)


def reviewed_factor_and_logged_number(rows):
    frames = _reviewing(rows, ["smoking", "bmi"])
    formula = "admissions ~ smoking + np.log(bmi) + sex + offset(np.log(exposure)) | reported_bmi"
    res = sas.fit(formula, *frames, reviewed=["smoking", "bmi"], family="poisson", n_repeats=2)
    return _outputs(res, rows) | {"wave": res.select_labels(*frames, 100).expected}


def agreement_of_sources(rows):
    formula = "high_hba1c ~ I(told_diabetes == 'yes') + I(bmi > 35) | takes_pills"
    found = sas.agreement(formula, *_split(rows, rows["chance"]), label_prob="chance")
    return {
        "metrics": found.metrics,
        "classes": found.by_class,
        "differences": found.differences,
        "confusion": found.confusion("I(bmi > 35)"),
    }


def differences_of_groups(rows):
    frames = _split(rows)
    return {
        "prevalence": sas.mean("high_hba1c ~ sex | told_diabetes", *frames, versus="female"),
        "measurement": sas.mean("bmi ~ smoking | reported_bmi", *frames, versus="never"),
    }


def shares_of_votes(rows):
    rows = rows.assign(votes=(2 * rows["high_hba1c"] + (rows["bmi"] > 35)) / 3)
    return _outputs(sas.fit("votes ~ age + sex | told_diabetes", *_split(rows)), rows)


def drawn_in_strata(rows):
    wave = sas.draw_labels(rows, 200, by=["sex", "coded"])
    return {"chances": wave.selected.groupby(["sex", "coded"])["label_prob"].agg(["size", "mean"])}


CALLS = [
    *(default, recommended, as_in_the_paper, few_rows_for_the_columns, stratified),
    *(clusters_and_weights, measurement, rate, censored, learner, labels_alone, given_score),
    *(held_out, before_any_labels, prevalences, other_means, shares, cautious, unread_charts),
    *(reviewed_exposure, reviewed_both, reviewed_number, reviewed_interaction),
    *(reviewed_factor_and_logged_number, hazards_of_a_reviewed_outcome),
    *(hazards_of_a_reviewed_exposure, hazards_with_both_reviewed, hazards_from_the_labels_alone),
    *(agreement_of_sources, differences_of_groups, shares_of_votes, drawn_in_strata),
]


def numbers(call):
    """Each number that the call gives, by its table, its row and its column."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sas.SASWarning)
        tables = call(cohort())
    return {
        f"{call.__name__} | {name} | {_name(row)}": {
            _name(column): float(f"{value:.8g}") for column, value in cells.items()
        }
        for name, table in tables.items()
        for row, cells in table.astype(float).iterrows()
    }


def _name(label):
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def released(*later):
    """The numbers of the last release, and then of any `later` files."""
    rows = {}
    for path in [*(DATA / f"fits_of_{name}.json" for name in RELEASES), *later]:
        for row, cells in json.loads(path.read_text()).items():
            rows[row] = rows.get(row, {}) | cells
    return rows


def moved(pinned, found, tolerance=TOLERANCE):
    """The cells of one row that are no longer as they were pinned."""

    def is_close(column):
        value, se = np.nan_to_num([pinned[column], pinned.get("std_err", 0)])
        unit = se or max(abs(value), 0.01) / 10
        return np.isclose(found[column], pinned[column], 0, tolerance * unit, equal_nan=True)

    return {column: found[column] for column in pinned if not is_close(column)}


if __name__ == "__main__":
    before, lines = released(), []
    for call in CALLS:
        for row, cells in numbers(call).items():
            # A smaller tolerance, so that what is not recorded is still far from failing.
            if new := moved(before[row], cells, TOLERANCE / 10) if row in before else cells:
                lines.append(f"{json.dumps(row)}: {json.dumps(new)}")
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
