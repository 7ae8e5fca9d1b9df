"""The manual's functions for `sas.estimate`, run as they are printed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sas_glm as sas

PAGE = Path(__file__).parents[1] / "docs" / "any-analysis.md"


@pytest.fixture(scope="module")
def page():
    """The names that its code defines. The drug does nothing, and BMI confounds it."""
    rng, size = np.random.default_rng(0), 4000
    age, bmi = rng.normal(60, 10, size), rng.normal(28, 5, size)
    drug, stroke = rng.binomial(1, special.expit((bmi - 28) / 5), (2, size))
    utilities = np.outer(age - 60, [0, 0.05, -0.03]) + rng.gumbel(size=(size, 3))
    cause = np.array(["cancer", "heart", "other"])[utilities.argmax(axis=1)]
    rows = pd.DataFrame({"age": age, "bmi": bmi, "drug": drug, "stroke": stroke, "cause": cause})
    rows["reported_bmi"] = bmi + rng.normal(0, 2, size)
    names = {
        "sas": sas,
        "labeled": rows[:400],
        "unlabeled": rows[400:].drop(columns=["bmi", "cause"]),
    }
    for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        if "lifelines" not in code:
            exec(code, names)
    return names


def test_the_propensity_score_removes_the_confounding(page):
    np.testing.assert_array_less(abs(page["found"].params), 3 * page["found"].bse)
    assert page["found"].bse["difference"] < 0.04


@pytest.mark.parametrize(
    ("name", "formula", "truth"),
    [("median", "bmi ~ reported_bmi", 28), ("by_cause", "cause ~ age", [0.05, -0.03])],
)
def test_a_recipe_finds_the_truth(page, name, formula, truth):
    found = sas.estimate(page[name], formula, page["labeled"], page["unlabeled"], n_replicates=50)
    np.testing.assert_array_less(abs(found.params - truth), 3 * found.bse)
