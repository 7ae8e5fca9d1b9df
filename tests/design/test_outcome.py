import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import MIXED, NUMERIC, assert_same, cohort, notes


@pytest.mark.parametrize(
    ("no", "yes", "dtype", "shown"),
    [
        (0.0, 1.0, float, "1"),
        (False, True, bool, "True"),
        (False, True, object, "True"),
        ("no", "yes", "string", "yes"),
        ("No", " YES", object, "YES"),
        ("FALSE", "TRUE", object, "TRUE"),
        ("0", "1", object, "1"),
        (0, 1, "category", "1"),
        ("no", "yes", pd.CategoricalDtype(["yes", "no"], ordered=True), "yes"),
    ],
)
def test_binary_codings_are_never_flipped(frames, clean, no, yes, dtype, shown):
    labeled, unlabeled = frames
    res = sas.fit(
        MIXED, labeled.assign(y=labeled["y"].map({0: no, 1: yes}).astype(dtype)), unlabeled
    )
    assert_same(res, clean)
    assert f"Event: {shown} " in notes(res)


@pytest.mark.parametrize(("no", "yes"), [(1, 2), ("control", "case")])
def test_other_codings_need_the_event_named(frames, clean, no, yes):
    labeled, unlabeled = frames
    labeled["y"] = labeled["y"].map({0: no, 1: yes})
    with pytest.raises(sas.SASError, match="Say which is the event") as error:
        sas.fit(MIXED, labeled, unlabeled)
    assert f"I(y == {yes!r}) ~" in str(error.value)
    # In one frame, a missing outcome stays missing through the comparison.
    assert_same(sas.fit(f"I(y == {yes!r}){MIXED[1:]}", pd.concat([labeled, unlabeled])), clean)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("binomial", lambda f: 1, "one value only, 1"),
        ("binomial", lambda f: f["a"], 'binary family needs 0/1.*family="gaussian"'),
        ("binomial", lambda f: f["site"], "has the values .*'east'"),
        ("binomial", lambda f: (f.index < 3).astype(int), "3 events, too few for 5 folds"),
        ("binomial", lambda f: (f.index > 3).astype(int), "4 non-events, too few for 5 folds"),
        ("poisson", lambda f: f["c"] - 1, "negative values, such as -1"),
        ("gaussian", lambda f: f["site"], "holds text, such as"),
        ("gaussian", lambda f: f["a"].mask(f.index == 0, np.inf), "infinite"),
        (
            "gaussian",
            lambda f: np.nan,
            "missing on every row of labeled_df. Are the frames swapped",
        ),
    ],
)
def test_impossible_outcomes(frames, family, values, message):
    labeled, unlabeled = frames
    with pytest.raises(sas.SASError, match=message):
        sas.fit(NUMERIC, labeled.assign(y=values(labeled)), unlabeled, family=family)


def test_an_outcome_in_the_unlabeled_frame_is_never_used(frames, clean):
    assert_same(sas.fit(MIXED, frames[0], frames[1].assign(y="anything")), clean)


def test_a_gaussian_outcomes_units_do_not_matter():
    labeled, unlabeled = cohort("gaussian")
    expected = sas.fit(NUMERIC, labeled, unlabeled, family="gaussian")
    res = sas.fit(
        NUMERIC, labeled.assign(y=1e-3 * labeled["y"] + 1e5), unlabeled, family="gaussian"
    )
    np.testing.assert_allclose(res.tvalues[1:], expected.tvalues[1:], atol=1e-4)
    np.testing.assert_allclose(
        (res.predict(labeled) - 1e5) * 1e3, expected.predict(labeled), atol=1e-4
    )
