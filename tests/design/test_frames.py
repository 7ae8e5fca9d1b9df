"""The frames as wholes, their folds, and designs that are too large."""

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._design.study.folds import FoldRule, stratified_folds
from sas_glm._design.study.outcome.reading import Outcome
from sas_glm._sources.reader import CleanRows

from ..helpers import MIXED, NUMERIC, assert_same, cohort, quietly


def test_one_frame_is_split_by_its_missing_outcomes(frames, clean):
    position = np.r_[np.arange(200) * 5 + 0.5, np.arange(1000)]
    res = sas.fit(MIXED, pd.concat(frames).iloc[np.argsort(position)])
    assert (res.n_labeled, res.n_unlabeled, res.nobs) == (200, 1000, 1200)
    assert_same(res, clean)


@pytest.mark.parametrize(
    ("arrange", "message"),
    [
        (lambda a, b: (b, a), "Are the frames swapped"),
        (lambda a, b: (a[:0], b), "labeled_df has no rows"),
        (lambda a, b: (a, b[:0]), "unlabeled_df has no rows"),
        (lambda a, b: (a,), "no unlabeled rows"),
        (lambda a, b: (a[:8], b), "8 usable rows, too few for 5 folds"),
        (
            lambda a, b: (a.to_numpy(), b),
            "labeled_df must be a pandas or Polars DataFrame, not ndarray",
        ),
        (lambda a, b: (a, b.drop(columns="t")), "unlabeled_df has no column 't'"),
        (lambda a, b: (a, b.assign(t=np.nan)), "unlabeled_df has no complete rows: 't' on 1,000"),
        (lambda a, b: (a, pd.concat([b, b["a"]], axis=1)), "2 columns named 'a'"),
    ],
)
def test_impossible_frames(frames, arrange, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(NUMERIC, *arrange(*frames))


def test_swapped_frames_that_both_have_outcomes_draw_a_warning():
    rows, _ = cohort(n=1200)
    with pytest.warns(sas.SASWarning, match="not swapped"):
        sas.fit(NUMERIC, rows[200:], rows[:200])


@pytest.mark.parametrize(
    ("fold", "message"),
    [
        (lambda f: f["fold"] % 2, "has 2 different values"),
        (lambda f: f["fold"].mask(f.index == 500), "missing values in unlabeled_df"),
        (lambda f: f["fold"].mask(f.index == 500, 9), "Fold 9 .* has no labeled rows"),
        (lambda f: np.where(f.get("y", 0) == 1, 0, f["fold"]), "varies in only two folds"),
        (lambda f: f["site"], r"site\[T.\w+\] cannot be told apart from the folds"),
    ],
)
def test_impossible_folds(frames, fold, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(MIXED, *(f.assign(fold=fold(f)) for f in frames), folds="fold")


def test_folds_may_have_any_names(frames):
    named = [f.assign(fold=f["fold"].map("part {}".format)) for f in frames]
    assert_same(
        sas.fit(NUMERIC, *named, folds="fold"),
        sas.fit(NUMERIC, *frames, folds="fold", random_state=9),
    )


def test_random_folds_are_even_and_follow_no_period():
    y = np.arange(103) < 21
    fold = stratified_folds(Outcome(y, "1", y, ~y), 5, np.random.default_rng(0))
    assert np.ptp(np.bincount(fold)) == np.ptp(np.bincount(fold[y])) == 1
    fold = FoldRule(5, seed=1).of_unlabeled(CleanRows({}, "", np.arange(10_000)), 0)
    assert np.bincount(fold).tolist() == [2000] * 5
    assert np.bincount(fold[::5]).min() > 320


@pytest.mark.parametrize("value", [0, -0.1, 6, np.nan])
@pytest.mark.parametrize(("which", "frame"), [(0, "labeled_df"), (1, "unlabeled_df")])
def test_impossible_probabilities(frames, value, which, frame):
    frames = [f.assign(prob=1 / 6) for f in frames]
    frames[which].loc[frames[which].index[7], "prob"] = value
    with pytest.raises(sas.SASError, match=rf"'prob' of {frame} holds {value:g}.*\(0, 1\]"):
        sas.fit(NUMERIC, *frames, label_prob="prob")


def test_a_design_too_wide_for_memory_is_refused():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(0, 90, (2000, 4)), columns=list("abcd"))
    rows = rows.assign(s=rng.normal(size=2000), y=rng.integers(0, 2, 2000))
    with pytest.raises(
        sas.SASError, match=r"65,610,001 columns.*needs about [\d,.]+ GB, and the limit here is"
    ):
        quietly(sas.fit, "y ~ C(a):C(b):C(c):C(d) | s", rows[:500], rows[500:])
