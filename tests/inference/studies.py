"""One small cohort, and the ways of reviewing it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

from .by_hand.labels import Rows

SIZE = 900
DESIGNS = {
    "random": {},
    "chances": {"label_prob": "chance"},
    "clusters": {"cluster": "patient"},
    "everything": {"label_prob": "chance", "cluster": "patient", "weights": "weight"},
    "lopsided": {"label_prob": "patient_chance", "cluster": "patient", "weights": "weight"},
}
"""Under "clusters" and "lopsided" whole patients are reviewed. The last reviews so few of those
with no code that the floors bind."""

every_design = pytest.mark.parametrize("design", DESIGNS)
every_cov_type = pytest.mark.parametrize("cov_type", ["calibrated", "cautious", "paper"])
outcomes_and_cov_types = pytest.mark.parametrize(
    ("outcome", "cov_type"),
    [("common", "calibrated"), ("rare", "calibrated"), ("rare", "cautious"), ("rare", "paper")],
)


@cache
def cohort():
    """Visits of patients who have much in common, with every kind of outcome.

    The code misses many cases of `common`, and none of `rare`.
    """
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(SIZE // 3), np.resize([1, 2, 3, 6], SIZE // 3))

    def shared():
        return (rng.normal(size=SIZE)[patient] + rng.normal(size=SIZE) / 2) / np.sqrt(1.25)

    age, frailty = shared(), shared()
    smoker = 1.0 * (shared() + age / 3 > 0.4)
    common = 1.0 * (1.1 * age + 0.7 * smoker + frailty > 0.8)
    code = 1.0 * (common + shared() / 2 > 1)
    level = 20 + age + frailty + np.exp(shared())
    visits = rng.poisson(np.exp(0.4 * age + 0.7 * frailty))
    return pd.DataFrame(
        {
            "age": 50 + 10 * age,
            "smoker": smoker,
            "male": rng.binomial(1, 0.3, SIZE).astype(float),
            "code": code,
            "note": frailty + shared(),
            "billed": smoker + 0.7 * shared(),
            "score": np.round(special.expit(1.2 * age - 1), 1).clip(0.05, 0.95),
            "common": common,
            "rare": code * (age + shared() > 0.5),
            "level": level,
            "visits": visits,
            "stage": np.array(["a", "b", "c"])[np.digitize(frailty + shared() / 2, [0, 1.2])],
            "patient": patient,
            "fold": patient % 3,
            "weight": rng.uniform(1, 3, SIZE),
            "chance": np.where(code, 0.6, 0.12),
            "patient_chance": np.where(np.bincount(patient, code)[patient], 0.6, 0.06),
            "visit_ticket": rng.random(SIZE),
            "patient_ticket": rng.random(SIZE)[patient],
            "dialysis": 1.0 * (rng.random(SIZE) < 0.035),
        }
    )


@cache
def study(design):
    """The cohort with its labeled rows first, and the same as `Rows`."""
    table, keywords = cohort(), DESIGNS[design]
    ticket = table["patient_ticket" if design in ("clusters", "lopsided") else "visit_ticket"]
    read = ticket < table.get(keywords.get("label_prob"), 0.2)
    table = pd.concat([table[read], table[~read]], ignore_index=True)
    columns = {role: table[name].to_numpy() for role, name in keywords.items()}
    return table, Rows.of(np.arange(SIZE) < read.sum(), table["fold"].to_numpy(), **columns)


def frames(design, *reviewed):
    """The labeled frame, and the unlabeled one without the `reviewed` columns."""
    table, rows = study(design)
    return table[rows.read], table[~rows.read].drop(columns=list(reviewed))


def assert_table(table, expected, tolerance=1e-6):
    """Each row's estimate, standard error and ends agree, to that share of a standard error."""
    found = table[["estimate", "std_err", "ci_lower", "ci_upper"]].to_numpy()
    expected = np.array(expected, float)
    unit = expected[:, [1]]
    np.testing.assert_allclose(found / unit, expected / unit, rtol=0, atol=tolerance)


def assert_coefficients(res, expected, tolerance=1e-3):
    """As `assert_table`, for a fit's estimates and their whole covariance."""
    estimate, covariance = expected.on_own_scale()
    se = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(res.params / se, estimate / se, rtol=0, atol=tolerance)
    unit = np.outer(se, se)
    np.testing.assert_allclose(res.cov_params() / unit, covariance / unit, rtol=0, atol=tolerance)
