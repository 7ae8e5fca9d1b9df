"""The manual's recipes, run as they are printed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import sas_glm as sas

DOCS = Path(__file__).parents[1] / "docs"


def run(page, names, heading=None):
    """Run a page's code, or that of one section. A benchmark runs the recipe for lifelines."""
    text, names = (DOCS / page).read_text(encoding="utf-8"), {"sas": sas, "pd": pd, **names}
    if heading:
        text = text.split(f"# {heading}\n")[1].split("\n#")[0]
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if "lifelines" not in code:
            exec(code, names)
    return names


def assert_near(found, truth):
    np.testing.assert_array_less(abs(found["estimate"] - truth), 3 * found["std_err"])


@pytest.fixture(scope="module")
def any_analysis():
    """The names that its code defines. The drug does nothing, and BMI confounds it."""
    rng, size = np.random.default_rng(0), 4000
    age, bmi = rng.normal(60, 10, size), rng.normal(28, 5, size)
    drug, stroke = rng.binomial(1, special.expit((bmi - 28) / 5), (2, size))
    utilities = np.outer(age - 60, [0, 0.05, -0.03]) + rng.gumbel(size=(size, 3))
    cause = np.array(["cancer", "heart", "other"])[utilities.argmax(axis=1)]
    rows = pd.DataFrame({"age": age, "bmi": bmi, "drug": drug, "stroke": stroke, "cause": cause})
    rows["reported_bmi"] = bmi + rng.normal(0, 2, size)
    tables = {"labeled": rows[:400], "unlabeled": rows[400:].drop(columns=["bmi", "cause"])}
    return run("any-analysis.md", tables)


def test_the_propensity_score_removes_the_confounding(any_analysis):
    assert_near(any_analysis["found"].tidy(), 0)
    assert any_analysis["found"].bse["difference"] < 0.04


@pytest.mark.parametrize(
    ("name", "formula", "truth"),
    [("median", "bmi ~ reported_bmi", 28), ("by_cause", "cause ~ age", [0.05, -0.03])],
)
def test_a_recipe_finds_the_truth(any_analysis, name, formula, truth):
    tables = any_analysis["labeled"], any_analysis["unlabeled"]
    assert_near(sas.estimate(any_analysis[name], formula, *tables, n_replicates=50).tidy(), truth)


def records(size=4000):
    """A cohort, and every chart's findings in another order. The drug does nothing.

    Age confounds it, smoking raises the risk in both arms, and the code misses no stroke.
    """
    rng = np.random.default_rng(0)
    age, (diabetes, smoker) = rng.normal(size=size), rng.binomial(1, 0.3, (2, size))
    onset = rng.exponential(20 * np.exp(-0.8 * age - 0.5 * smoker))
    followed, wrong = rng.uniform(2, 10, size), rng.random((2, size)) < 0.1
    years, stroke = np.minimum(onset, followed), onset < followed
    cohort = pd.DataFrame({"patient_id": range(size), "age": age, "diabetes": diabetes})
    sheet = cohort[["patient_id"]].assign(years=years, stroke=1 * stroke, smoker=smoker)
    cohort = cohort.assign(
        drug=rng.binomial(1, special.expit(age)),
        followed=followed,
        coded=1 * (stroke | wrong[0]),
        years_to_code=np.minimum(years + rng.exponential(0.2, size), followed),
        coded_smoker=smoker ^ wrong[1],
    )
    cohort["first_code"] = cohort["years_to_code"].where(cohort["coded"] == 1)
    return {"cohort": cohort, "sheet": sheet.sample(frac=1, random_state=0)}


@pytest.fixture(scope="module")
def comparing():
    return run("comparing.md", records())


def test_a_comparative_study_finds_no_effect_where_the_crude_one_does(comparing):
    tables = comparing["labeled"], comparing["unlabeled"]
    formula = "Surv(years, stroke) ~ drug | coded + years_to_code + followed"
    assert sas.fit(formula, *tables, family="cox", label_prob="label_prob").tvalues["drug"] > 3
    assert_near(comparing["curves"].differences, 0)
    assert_near(comparing["adjusted"].tidy().loc[["drug", "smoker"]], [0, 0.5])
    for name in ("weighted", "subgroups", "res", "periods", "found"):
        assert_near(comparing[name].tidy(), 0)


def test_the_papers_table_has_three_measures_on_the_drugs_row(comparing):
    curves, table = comparing["curves"], comparing["table"]
    expected = [
        100 * curves.risks.loc[(1, 5), "estimate"],
        100 * curves.differences.loc[(1, 5), "estimate"],
        np.exp(comparing["weighted"].params.iloc[0]),
    ]
    shown = [float(cell.split()[0]) for cell in table.loc[("drug", "1")]]
    assert shown == pytest.approx(expected, abs=0.005)
    assert list(table.loc[("drug", "0")])[1:] == ["Reference", "Reference"]


def test_the_recipe_for_a_risk_is_kaplan_meier(comparing):
    rows = comparing["labeled"].round({"years": 1})
    weights = pd.Series(np.arange(len(rows)) % 3 + 1.0)
    curve = SurvfuncRight(rows["years"], rows["stroke"], freq_weights=weights)
    expected = 1 - curve.surv_prob[curve.surv_times <= 5][-1]
    assert comparing["risk_by"](5, rows, weights) == pytest.approx(expected)


def test_coded_charts_alone_suffice_if_the_code_misses_no_case():
    names = run("planning.md", records(), "If you read only coded charts")
    rows = names["cohort"].merge(names["sheet"])
    everyone = PHReg(rows["years"], rows[["drug", "age"]], rows["stroke"]).fit()
    assert_near(names["res"].tidy(), everyone.params)


def test_a_chance_of_zero_points_to_that_recipe():
    rows = records()["cohort"].merge(records()["sheet"])
    rows["chance"], drawn = 0.5 * rows["coded"], (rows["coded"] == 1) & (rows.index % 2 == 0)
    with pytest.raises(sas.SASError, match="If you read only coded charts"):
        sas.mean("stroke ~ 1 | coded", rows[drawn], rows[~drawn], label_prob="chance")
    with pytest.raises(sas.SASError, match="If you read only coded charts"):
        sas.draw_labels(rows.drop(columns="chance"), {1: 100, 0: 0}, by="coded")


def test_weights_undo_gaps_that_follow_a_surrogate():
    rng, rows = np.random.default_rng(1), records(20_000)["cohort"]
    stroke = rng.binomial(1, 0.3, len(rows))  # So that every true slope is zero.
    rows["coded"] = stroke ^ (rng.random(len(rows)) < 0.1)
    complete = rng.random(len(rows)) < special.expit(0.5 + 2 * rows["coded"] - 2 * rows["drug"])
    rows["bmi"] = np.where(complete, rng.normal(28, 5, len(rows)), np.nan)
    rows["stroke"] = np.where(rng.random(len(rows)) < 0.1, stroke, np.nan)
    names = run("input.md", {"cohort": rows}, "Gaps in a covariate")
    assert_near(names["res"].tidy()[1:], 0)
    assert sas.fit("stroke ~ drug + age + bmi | coded", names["kept"]).tvalues["drug"] > 3
