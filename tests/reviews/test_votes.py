"""An outcome that is the share of reviewers who said yes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

import sas_glm as sas

from ..helpers import summary_value


def make_rows(size=2000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    risk = special.expit(x - 1)
    votes = rng.binomial(3, special.expit(x - 1 + rng.normal(size=size)))
    columns = {"x": x, "risk": risk.round(2).clip(0.01), "votes": votes, "share": votes / 3}
    return pd.DataFrame(columns | {"s": votes + rng.normal(size=size)})


ROWS = make_rows()
LABELED, UNLABELED = ROWS[:400], ROWS[400:].drop(columns=["votes", "share"])


def each_vote(shares):
    """Each reviewer's answer, and the position of the chart."""
    votes = np.rint(3 * np.asarray(shares))[:, None] > np.arange(3)
    return 1 * votes.ravel(), np.repeat(np.arange(len(votes)), 3)


def test_labels_alone_give_the_fractional_logit_with_its_sandwich():
    expected = smf.glm("share ~ x", ROWS, family=sm.families.Binomial()).fit(cov_type="HC0")
    fit = sas.fit_supervised("share ~ x", ROWS)
    np.testing.assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=0.15)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=0.03)


def test_the_summary_notes_it_and_a_saved_model_keeps_that(tmp_path):
    sas.fit("I(votes / 3) ~ x | s", LABELED, UNLABELED).save(tmp_path / "model")
    fit = sas.load(tmp_path / "model")
    text, split = " ".join(str(fit.summary()).split()), LABELED["votes"].isin([1, 2]).sum()
    assert f"between 0 and 1 on {split} labeled rows, and is taken as the share of rev" in text
    assert "Event:" not in text
    assert "non-events" not in text
    assert summary_value(fit, "Labeled events:") == str(round(LABELED["share"].sum()))


def test_a_mean_has_the_standard_error_of_the_shares_and_not_of_a_yes_or_no():
    found = sas.mean("share ~ 1", ROWS, family="binomial").loc["All"]
    assert found["estimate"] == pytest.approx(ROWS["share"].mean())
    assert found["std_err"] == pytest.approx(ROWS["share"].sem(), rel=0.01)
    assert found["ci_upper"] - found["ci_lower"] == pytest.approx(3.92 * found["std_err"], rel=0.01)


def test_a_plan_expects_the_standard_errors_that_more_shares_give():
    pilot = sas.fit("share ~ x | s", LABELED, UNLABELED)
    later = sas.fit("share ~ x | s", ROWS[:1200], UNLABELED[800:])
    assert pilot.plan_labels(1200, terms="x")["se"].item() == pytest.approx(later.bse["x"], rel=0.1)
    assert len(pilot.select_labels(LABELED, UNLABELED, 50).selected) == 50


def test_accuracy_is_against_each_reviewer():
    found, (y, chart) = sas.evaluate("share ~ risk", ROWS), each_vote(ROWS["share"])
    risk, estimates = ROWS["risk"].to_numpy()[chart], found.metrics["estimate"]
    assert estimates["auc"] == pytest.approx(metrics.roc_auc_score(y, risk))
    assert estimates["brier"] == pytest.approx(metrics.brier_score_loss(y, risk))
    at = found.at_thresholds(0.3)["estimate"].droplevel("threshold")
    assert at["sensitivity"] == pytest.approx(metrics.recall_score(y, risk >= 0.3))
    assert at["ppv"] == pytest.approx(metrics.precision_score(y, risk >= 0.3))


def test_cross_validation_is_against_each_reviewer():
    found = sas.cross_validate("share ~ x | s", LABELED, UNLABELED, n_splits=3, n_repeats=1)
    y, chart = each_vote(found.predictions["outcome"])
    risk = found.predictions["sas"].to_numpy()[chart]
    brier = found.summary_frame().loc[("brier", "sas"), "estimate"]
    assert brier == pytest.approx(metrics.brier_score_loss(y, risk))
    curve = found.plot_roc().lines[1]
    assert metrics.auc(*curve.get_data()) == pytest.approx(metrics.roc_auc_score(y, risk))


@pytest.mark.parametrize("outcome", ["votes", "I(100 * share)", "I(share - 0.1)"])
def test_a_count_or_a_percentage_is_refused(outcome):
    with pytest.raises(sas.SASError, match="divide it to give their share"):
        sas.fit(f"{outcome} ~ x | s", LABELED, UNLABELED)


def test_events_are_counted_by_their_shares():
    few = LABELED.assign(share=np.where(np.arange(400) < 9, 1 / 3, 0))
    with pytest.raises(sas.SASError, match="has 3 events, too few"):
        sas.fit("share ~ x | s", few, UNLABELED)


@pytest.mark.filterwarnings("ignore::sas_glm.SASWarning")
def test_labels_that_are_all_no_are_not_taken_for_shares():
    found = sas.mean(
        "share ~ 1 | s", LABELED.assign(share=0), UNLABELED, imputer=LogisticRegression()
    )
    assert found.loc["All", "estimate"] == pytest.approx(0, abs=1e-5)


def test_a_classifier_is_refused():
    with pytest.raises(sas.SASError, match="is a share, but the imputer is a classifier"):
        sas.fit("share ~ x | s", LABELED, UNLABELED, imputer=LogisticRegression())


def test_a_score_in_the_place_of_the_outcome_is_warned_of():
    with pytest.warns(sas.SASWarning, match="may be a score"):
        sas.evaluate("risk ~ share", ROWS)
