import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import sas_glm as sas

from ..helpers import NUMERIC, cohort, panel


def test_the_plan_predicts_later_standard_errors():
    rows, _ = cohort(n=8000, total=8000)
    ratios = []
    for start in range(0, 8000, 1600):
        mixed = rows.iloc[np.roll(np.arange(8000), start)]
        plan = sas.fit(NUMERIC, mixed[:300], mixed[300:]).plan_labels(1200)
        later = sas.fit(NUMERIC, mixed[:1200], mixed[1200:]).bse
        glm = sm.GLM.from_formula(
            "y ~ a + b + c", mixed[:1200], family=sm.families.Binomial()
        ).fit()
        ratios.append(plan.to_numpy() / np.c_[later, glm.bse])
    np.testing.assert_allclose(np.median(ratios, axis=(0, 1)), 1, atol=0.15)


def test_the_plan_runs_from_this_fit_to_all_rows(clean):
    plan = clean.plan_labels([200, 1200])
    np.testing.assert_allclose(plan.xs(200, level=1)["se"], clean.bse)
    np.testing.assert_allclose(*plan.xs(1200, level=1).to_numpy().T)
    assert list(clean.plan_labels(terms="a").loc["a"].index) == [200, 400, 800]


def test_the_number_needed_is_the_least_that_gives_the_width(clean):
    needed = clean.plan_labels(width=0.4, terms="b").loc["b"]
    for count, column in (("n_labeled", "se"), ("n_labeled_supervised", "se_supervised")):
        n = int(needed[count])
        before, at = 2 * 1.959964 * clean.plan_labels([n - 1, n], terms="b")[column]
        assert before > 0.4 >= at


def test_it_says_when_no_number_is_enough(clean):
    with pytest.warns(
        sas.SASWarning, match="No number of labels is enough for a width of 0.1 for b"
    ):
        plan = clean.plan_labels(width=0.1, terms=["a", "b"])
    assert np.isinf(plan["n_labeled"]).tolist() == [False, True]
    with pytest.raises(sas.SASError, match="only 1,200 rows"):
        clean.plan_labels(5000)
    with pytest.raises(sas.SASError, match="not both"):
        clean.plan_labels(500, width=1)


def test_labels_alone_follow_the_square_root_law(frames):
    alone = sas.fit_supervised(NUMERIC, frames[0])
    np.testing.assert_allclose(alone.plan_labels(800)["se"], alone.bse / 2)


def test_compare(frames):
    res, alone = sas.fit(NUMERIC, *frames), sas.fit_supervised(NUMERIC, frames[0])
    table = sas.compare(res, alone)
    np.testing.assert_allclose(table["SAS", "se_ratio"], res.bse / alone.bse)
    np.testing.assert_allclose(table["SAS", "extra_labels"], 200 * ((alone.bse / res.bse) ** 2 - 1))
    assert list(table["Labels only"]) == ["estimate", "std_err"]
    glm = sm.GLM.from_formula("y ~ a + b", frames[0], family=sm.families.Binomial()).fit()
    table = sas.compare(ours=res, glm=glm)
    assert table["ours", "se_ratio"].isna().tolist() == [False, False, False, True]
    with pytest.raises(sas.SASError, match="two or more fits"):
        sas.compare(res)
    with pytest.raises(sas.SASError, match="different families"):
        sas.compare(res, sas.fit_supervised(NUMERIC, frames[0], family="probit"))


def test_the_widths_are_those_of_the_intervals(clean):
    plan = clean.plan_labels(width=5, alpha=0.1)
    np.testing.assert_allclose(plan["width"], np.ptp(clean.conf_int(0.1).to_numpy(), axis=1))
    np.testing.assert_allclose(
        plan["width_all_labeled"], 2 * stats.norm.ppf(0.95) * clean.plan_labels(1200)["se"]
    )


def test_compare_sets_like_against_like():
    data = sas.simulate(n_labeled=200, n_total=3000, p=60, q=1)
    res, alone = (
        sas.fit(data.formula, data.labeled, data.unlabeled),
        sas.fit_supervised(data.formula, data.labeled),
    )
    table, sound = sas.compare(res, alone)["SAS"], res.plan_labels(200)["se_supervised"].to_numpy()
    np.testing.assert_allclose(table["se_supervised"], sound)
    np.testing.assert_allclose(table["se_ratio"], res.bse / sound)
    assert table["extra_labels"].median() > 0
    with pytest.warns(sas.SASWarning, match="has the exact direction"):
        table = sas.compare(
            alone, exact=sas.fit_supervised(data.formula, data.labeled, lambda_direction=0)
        )
    assert table["exact", "se_ratio"].isna().all()


def test_compare_refuses_fits_of_different_things():
    labeled, unlabeled = (f.assign(prob=0.2) for f in panel())
    res, binomial = sas.fit(NUMERIC, labeled, unlabeled), {"family": sm.families.Binomial()}
    for other, message in [
        (sas.fit_supervised("flag ~ a", labeled), "different outcomes"),
        (sm.GLM.from_formula("flag ~ a", labeled, **binomial).fit(), "different outcomes"),
        (sm.OLS.from_formula("y ~ a", labeled).fit(), "different families"),
        (sm.GLM.from_formula("y ~ a", labeled).fit(), "different families"),
        (sas.fit_supervised(NUMERIC, labeled, label_prob="prob"), "weighted fit cannot"),
        (
            sm.GLM.from_formula("y ~ a", labeled, var_weights=labeled["weight"], **binomial).fit(),
            "weighted fit cannot",
        ),
    ]:
        with pytest.raises(sas.SASError, match=message):
            sas.compare(res, other)
    with pytest.warns(sas.SASWarning, match="allows for clusters"):
        table = sas.compare(res, sas.fit_supervised(NUMERIC, labeled, cluster="patient"))
    assert table["SAS", "extra_labels"].isna().all()


def test_compare_checks_the_event_and_the_kind_of_weight():
    labeled, unlabeled = (f.assign(prob=0.2) for f in panel())
    words = labeled.assign(y=labeled["y"].map({0: "no", 1: "yes"}))
    binomial = {"family": sm.families.Binomial()}
    with pytest.raises(sas.SASError, match="different events"):
        sas.compare(
            sas.fit(NUMERIC, words, unlabeled),
            sm.GLM.from_formula("y ~ a", words, **binomial).fit(),
        )
    res = sas.fit(NUMERIC, labeled, unlabeled, weights="weight")
    with pytest.raises(sas.SASError, match="same label_prob and weights"):
        sas.compare(res, sas.fit_supervised(NUMERIC, labeled, label_prob="prob"))
    glm = sm.GLM.from_formula("y ~ a", labeled, var_weights=labeled["weight"], **binomial).fit()
    with pytest.warns(sas.SASWarning, match="cov_type that allows for its weights"):
        assert sas.compare(ours=res, glm=glm)["ours", "se_ratio"].isna().all()
