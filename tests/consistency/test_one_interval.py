"""One quantity has one interval, whichever call gives it, and it stays within its range."""

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._measures.confusion import metrics_of, possible_counts

pytestmark = pytest.mark.filterwarnings("ignore::sas_glm.SASWarning")
ENDS = ["ci_lower", "ci_upper"]


def cohort(seed=0, size=4000):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=size), "weight": rng.lognormal(size=size)})
    rows["y"] = 1 * (rng.logistic(size=size) < rows["x"] - 1.5)
    flips = {name: rng.random(size) < share for name, share in (("good", 0.1), ("bad", 0.8))}
    rows = rows.assign(**{name: rows["y"] ^ flipped for name, flipped in flips.items()})
    return rows.assign(sharp=rows["y"] + rng.normal(0, 0.1, size))


def split(rows, charts):
    return rows[:charts], rows[charts:].drop(columns="y")


def test_a_prevalence_with_a_surrogate_that_was_never_wrong():
    rows = cohort()
    frames = split(rows, 150)
    res, expected = sas.fit("y ~ x | sharp", *frames), sas.mean("y ~ 1 | x + sharp", *frames)
    for row in (res.evaluate().metrics.iloc[0], res.avg_predictions(rows).iloc[0]):
        np.testing.assert_allclose(row[ENDS], expected[ENDS].iloc[0], atol=0.002)


def test_a_prevalence_of_a_few_events_from_the_labels_alone():
    rows = cohort()[:20]
    expected = sas.evaluate("y ~ x", rows).metrics.iloc[0]
    np.testing.assert_allclose(sas.mean("y ~ 1", rows)[ENDS].iloc[0], expected[ENDS])


@pytest.mark.parametrize("seed", range(6))
def test_the_sensitivity_of_one_class_is_the_specificity_of_the_other(seed):
    table = sas.agreement("y ~ good", *split(cohort(seed), 25)).by_class.loc["good"]
    sensitivity, specificity = (table.xs(k, level=1) for k in ("sensitivity", "specificity"))
    np.testing.assert_allclose(sensitivity, specificity[::-1], atol=1e-6)


def test_no_interval_leaves_its_range():
    rows = cohort()
    found = sas.agreement("y ~ good + bad", *split(rows, 12), weights="weight")
    assert found.differences.loc[("bad", "accuracy"), "ci_lower"] == -1
    exact = rows.assign(y=rows["x"] + 3.0 * (rows.index == 0))
    table = sas.evaluate("y ~ x", *split(exact, 40), family="gaussian").metrics
    assert (table.loc["deviance", "ci_lower"], table.loc["r2", "ci_upper"]) == (0, 1)
    rows["x"] = rows["y"] + rows["x"] / 3
    table = sas.cross_validate("y ~ x | good", *split(rows, 80), n_repeats=1).summary_frame()
    assert table.loc[("auc", "sas"), "ci_upper"] == 1


@pytest.mark.parametrize(("classes", "charts"), [(5, 30), (15, 20)])
def test_the_accuracy_is_the_diagonal_of_the_confusion_table(classes, charts):
    rng = np.random.default_rng(0)
    y, guess = rng.integers(0, classes, (2, 2000))
    rows = pd.DataFrame({"y": y, "model": np.where(rng.random(2000) < 0.9, y, guess)})
    found = sas.agreement("C(y) ~ model", *split(rows, charts))
    table, accuracy = found.confusion(), found.metrics.loc["model", "accuracy"]
    assert np.trace(table) / 2000 == pytest.approx(accuracy["estimate"])
    np.testing.assert_allclose(table.sum(), rows["model"].value_counts()[table.columns])
    assert accuracy["ci_lower"] < np.mean(rows["model"] == y) < accuracy["ci_upper"]
    assert found.metrics.loc[("model", "kappa"), "estimate"] < accuracy["estimate"]


@pytest.mark.parametrize(
    ("counts", "expected"),
    [([[12, 6], [-2, 4]], [[10, 4], [0, 6]]), ([[-2, 0], [12, 10]], [[0, 2], [10, 8]])],
)
def test_what_is_cut_from_one_cell_of_the_diagonal_goes_to_another(counts, expected):
    np.testing.assert_allclose(possible_counts(np.array(counts, float)), expected)


def test_answers_that_are_no_class_limit_the_accuracy_and_kappa():
    """Three in ten are no class, though the corrected outcomes put nine in ten on the diagonal."""
    values, cuts, _ = metrics_of(np.array([[5.0, -1, 1], [-1, 4, 2]]))
    by_chance = 0.5 * 0.4 + 0.5 * 0.3
    np.testing.assert_allclose(values[:2], [0.7, (0.7 - by_chance) / (1 - by_chance)])
    np.testing.assert_allclose(cuts, [0.2, 0.2 / (1 - by_chance), 0])


def test_counts_that_are_all_zero_get_the_rule_of_three():
    rows = pd.DataFrame({"arm": np.repeat(["a", "b"], 30), "n": np.r_[[0] * 30, [1, 2, 4] * 10]})
    row = sas.mean("n ~ arm", rows, family="poisson").loc["a"]
    np.testing.assert_allclose(row[ENDS], [0, -np.log(0.05) / 30], atol=1e-9)
    assert sas.mean("n ~ arm", rows, family="poisson", versus="a").loc["b", "p_value"] < 1e-6


def test_the_mean_beside_a_true_rate_is_as_good_as_the_labels_own():
    errors = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rate = rng.lognormal(size=4000)
        rows = pd.DataFrame({"rate": rate, "y": rng.negative_binomial(2, 2 / (2 + rate))})
        found = sas.evaluate("y ~ rate", *split(rows, 150), family="poisson").metrics
        errors.append((found.loc["mean", "estimate"] - rows["y"].mean()) / rows["y"].std())
    assert np.abs(errors).max() < 3 / np.sqrt(150)
