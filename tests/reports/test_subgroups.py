import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import sas_glm as sas

from ..helpers import FIXED, MIXED, NUMERIC, assert_same, cohort, quietly, reference_for


def test_a_subgroups_accuracy_is_that_of_its_rows_out_of_fold_risks(frames):
    res = sas.fit(NUMERIC, *frames, folds="fold", evaluate_by=["site", "flag"], **FIXED)
    _, eta, corrected = reference_for(*frames, "binomial", (*FIXED.values(), 0)).out_of_fold()
    for name in ("site", "flag"):
        found = res.evaluate(by=name).metrics["estimate"]
        for level, rows in pd.concat(frames).reset_index().groupby(name).indices.items():
            weight, labels = (
                np.r_[corrected[rows], 1 - corrected[rows]],
                np.repeat([1, 0], len(rows)),
            )
            order = np.sign(eta[rows, None] - eta[rows]) / 2 + 0.5
            auc = weight[labels == 1] @ order @ weight[labels == 0]
            auc /= weight[labels == 1].sum() * weight[labels == 0].sum()
            assert found[level, "prevalence"] == pytest.approx(corrected[rows].mean(), abs=1e-5)
            assert found[level, "auc"] == pytest.approx(auc, abs=2e-3)


def test_with_every_row_labeled_it_is_scikit_learns():
    rows = cohort(n=1200)[0]
    res = sas.fit_supervised("y ~ b", rows, evaluate_by="site")
    for site, own in rows.groupby("site"):
        found = res.evaluate(by="site").metrics.loc[(site, "auc"), "estimate"]
        assert found == pytest.approx(roc_auc_score(own["y"], -own["b"]), abs=0.02)


def test_evaluate_by_changes_no_fit_and_drops_no_row(frames):
    frames = [f[["a", "b", "site", "s", *({"y"} & set(f))]] for f in frames]
    frames = [f.assign(old=(f["a"] > 50).where(f["b"] < 1)) for f in frames]
    for formula, by in (("y ~ a + b | s", "old"), ("y ~ . - old | s", "site")):
        res = sas.fit(formula, *frames, evaluate_by=by)
        assert_same(res, sas.fit(formula, *frames))
    assert list(res.evaluate(by="site").metrics.index.unique("site")) == ["east", "north", "west"]


def test_a_thin_subgroup_draws_a_warning(frames):
    frames = [f.assign(old=f["a"] > 68) for f in frames]
    with pytest.warns(sas.SASWarning, match=r"inform the groups old = True \(\d\)"):
        sas.fit(NUMERIC, *frames, evaluate_by="old")


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("a", "over 100 values"),
        ("y", "part of the outcome"),
        ("sex", "no column"),
        (3, "name of a"),
    ],
)
def test_bad_subgroups_are_refused(frames, by, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(NUMERIC, *frames, evaluate_by=by)


def test_each_level_is_set_against_the_models_own_reference(frames):
    res = sas.fit("y ~ a + C(site, contr.treatment('north')) | s", *frames)
    table = res.avg_comparisons(frames[1], "site", comparison="ratio")
    assert list(table.index) == ["east / north", "west / north"]
    one = res.avg_comparisons(frames[1], "site", ["north", "west"], "ratio")
    pd.testing.assert_frame_equal(table[1:], one)


def test_a_level_that_is_not_estimable_spoils_no_other(frames):
    labeled = frames[0].assign(site=["yonder", *frames[0]["site"][1:]])
    res = quietly(sas.fit, MIXED, labeled, frames[1])
    with pytest.warns(sas.SASWarning, match="yonder - east is not estimable"):
        table = res.avg_comparisons(frames[1], "site")
    assert table["estimate"].isna().tolist() == [False, False, True]


def test_groups_are_by_the_observed_value_of_a_column_that_is_set(clean, frames):
    rows = frames[1].assign(site=pd.Categorical(frames[1]["site"], ["west", "north", "east"], True))
    table = clean.avg_predictions(rows, {"site": ["east"]}, by="site")
    assert [group for group, _ in table.index] == ["west", "north", "east"]
    expected = clean.avg_predictions(rows[rows["site"] == "west"], {"site": ["east"]})
    np.testing.assert_allclose(table[:1], expected)


def test_rows_with_no_group_are_counted_as_left_out(clean, frames):
    rows = frames[1].assign(ward=[None] * 10 + ["x"] * 990)
    with pytest.warns(sas.SASWarning, match="10 of 1,000 rows.*lack a covariate or 'ward'"):
        table = clean.avg_predictions(rows, by="ward")
    np.testing.assert_allclose(table, clean.avg_predictions(rows[10:]))


def test_a_plot_labels_all_of_a_factors_levels_alike(frames):
    frames = [f.assign(site=f["site"].replace("west", "west of the long river")) for f in frames]
    ax = sas.fit("y ~ C(site, contr.treatment('north')) + C(flag) | s", *frames).plot_coefficients()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["site[T.east]", "site[T.west of the long river]", "flag[T.1]"]


def test_a_subgroup_must_be_recorded_alike_in_both_frames(frames):
    labeled, unlabeled = frames
    with pytest.raises(sas.SASError, match="'site' is missing on every unlabeled row"):
        sas.fit(NUMERIC, labeled, unlabeled.assign(site=None), evaluate_by="site")
    gappy = [f.assign(site=f["site"].where(f["t"] < 0.5)) for f in frames]
    with pytest.warns(sas.SASWarning, match="their share of .*site missing"):
        sas.fit(NUMERIC, labeled, gappy[1], evaluate_by=["flag", "site"])
    respelled = unlabeled.assign(site=unlabeled["site"].replace("west", "West"))
    with pytest.warns(sas.SASWarning) as caught:
        sas.fit(NUMERIC, labeled, respelled, evaluate_by="site")
    assert "their share of site = West" in str(caught[-1].message)
    sas.fit(NUMERIC, *gappy, evaluate_by=["flag", "site"])


def test_a_subgroup_that_no_labeled_row_has_is_named(frames):
    with pytest.raises(sas.SASError, match="'site' has no values on the labeled rows"):
        sas.fit(NUMERIC, frames[0].assign(site=None), frames[1], evaluate_by="site")
