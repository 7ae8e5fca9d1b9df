"""The whole estimator, against the line-by-line version."""

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import FIXED, NUMERIC, assert_matches, assert_same, cohort, quietly, reference_for
from ..reference import LINKS, Reference

EXACTLY = {"folds": "fold", "cov_type": "paper", **FIXED}


@pytest.mark.parametrize("direction", [0, 0.05])
@pytest.mark.parametrize("family", list(LINKS))
def test_coefficients_and_patients_match_the_reference(family, direction):
    labeled, unlabeled = cohort(family)
    res = sas.fit(NUMERIC, labeled, unlabeled, family=family, lambda_direction=direction, **EXACTLY)
    reference = reference_for(labeled, unlabeled, family, (*FIXED.values(), direction))
    assert_matches(res, reference)

    patients = unlabeled.head(3)
    x = np.c_[np.ones(3), patients[["a", "b", "c"]]]
    estimate, se = np.transpose([reference.infer(row) for row in x])
    frame, (_, g, slope) = res.get_prediction(patients).summary_frame(alpha=0.1), LINKS[family]
    np.testing.assert_array_less(abs(frame["linear"] - estimate) / se, 1e-3)
    expected = {
        "mean": g(estimate),
        "mean_se": slope(estimate) * se,
        "mean_ci_lower": g(estimate - 1.644854 * se),
        "mean_ci_upper": g(estimate + 1.644854 * se),
        "linear": estimate,
        "linear_se": se,
        "mean_penalized": g(x @ reference.original_scale(reference.beta[frozenset()])),
    }
    pd.testing.assert_frame_equal(
        frame, pd.DataFrame(expected, patients.index), atol=1e-4, rtol=1e-4
    )
    np.testing.assert_array_equal(res.predict(patients), frame["mean_penalized"])


def test_more_columns_than_rows_matches_the_reference():
    data = sas.simulate(n_labeled=60, n_total=90, p=100, q=2)
    rows = pd.concat([data.labeled, data.unlabeled]).assign(fold=np.arange(90) % 3)
    lambdas = {"lambda_imputation": 0.1, "lambda_risk": 0.05, "lambda_direction": 0.3}
    res = sas.fit(data.formula, rows, folds="fold", cov_type="paper", **lambdas)
    x, s = rows.filter(regex="^x").to_numpy(), rows.filter(regex="^s").to_numpy()
    reference = Reference(
        "binomial", data.labeled["y"].to_numpy(), x, s, rows["fold"].to_numpy(), lambdas.values()
    )
    for name in ("x1", "x100"):
        estimate, se = reference.infer(np.eye(101)[int(name[1:])])
        np.testing.assert_allclose(res.tidy(terms=name).iloc[0, :2], [estimate, se], atol=1e-3 * se)


@pytest.mark.parametrize("direction", [0, 0.05])
def test_supervised_is_the_reference_with_every_row_labeled(frames, direction):
    labeled, unlabeled = frames
    res = sas.fit_supervised(
        NUMERIC,
        labeled,
        folds="fold",
        cov_type="paper",
        lambda_risk=0.02,
        lambda_direction=direction,
    )
    assert_matches(res, reference_for(labeled, unlabeled[:0], "binomial", (1, 0.02, direction)))
    assert (res.n_unlabeled, res.imputation_params) == (0, None)


def test_label_probabilities_match_the_reference(frames):
    labeled, unlabeled = (f.assign(prob=np.where(f["flag"] == 1, 0.14, 0.2)) for f in frames)
    res = sas.fit(NUMERIC, labeled, unlabeled, label_prob="prob", **EXACTLY)
    prob = labeled["prob"].to_numpy()
    assert_matches(
        res, reference_for(labeled, unlabeled, "binomial", (*FIXED.values(), 0), prob=prob)
    )


def test_a_constant_probability_gives_the_unweighted_result(frames):
    weighted = sas.fit(NUMERIC, *(f.assign(prob=200 / 1200) for f in frames), label_prob="prob")
    assert_same(weighted, sas.fit(NUMERIC, *frames))


@pytest.mark.parametrize("direction", [0, 0.05])
def test_repeats_pool_their_splits(frames, direction, monkeypatch):
    for name in ("_TOLERANCE", "_FOLD_TOLERANCE", "_LATER_TOLERANCE"):
        monkeypatch.setattr(f"sas_glm._estimator.risk.{name}", 1e-11)  # So no start shows.
    # One generator hands out the same seeds one at a time as it does all at once.
    rng, options = np.random.default_rng(3), {"lambda_direction": direction}
    singles = [sas.fit(NUMERIC, *frames, random_state=rng, **options) for _ in range(3)]
    pooled = sas.fit(NUMERIC, *frames, random_state=3, n_repeats=3, **options)
    estimates = np.array([res.params for res in singles])
    within = np.mean([res.cov_params() for res in singles], axis=0)
    np.testing.assert_allclose(pooled.params, estimates.mean(axis=0))
    np.testing.assert_allclose(pooled.cov_params(), within + np.cov(estimates.T, ddof=0))
    np.testing.assert_allclose(pooled.bse**2, np.diag(pooled.cov_params()))


def test_auto_direction_is_exact_only_with_ample_rows():
    for n_total, exact in [(310, True), (309, False)]:
        data = sas.simulate(n_labeled=100, n_total=n_total, p=30, q=1)
        res = sas.fit(data.formula, data.labeled, data.unlabeled)
        assert (res.lambdas["lambda_direction"] == 0) == exact


def test_auto_direction_answers_dense_rows_when_columns_outnumber_rows():
    data = sas.simulate(n_labeled=60, n_total=100, p=120, q=2)
    res = sas.fit(data.formula, data.labeled, data.unlabeled)
    se = res.get_prediction(data.unlabeled.head(3)).summary_frame()["linear_se"]
    # A patient's row is about √p long, so its error is many times a coefficient's.
    assert (se > 2 * res.bse.iloc[1:].median()).all()
    assert np.isfinite(res.tidy()).all(axis=None)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(0, "has no solution with 121 columns"), (1e-3, "unbounded"), (2, "every direction is zero")],
)
def test_an_impossible_direction_is_refused(penalty, message):
    data = sas.simulate(n_labeled=60, n_total=100, p=120, q=2)
    with pytest.raises(sas.SASError, match=message):
        sas.fit(data.formula, data.labeled, data.unlabeled, lambda_direction=penalty)


def test_a_direction_shrunk_to_zero_gives_no_interval():
    data = sas.simulate(n_labeled=100, n_total=400, p=60, q=1)
    res = quietly(sas.fit, data.formula, data.labeled, data.unlabeled, lambda_direction=0.9)
    with pytest.warns(sas.SASWarning, match="No debiased estimate for row 100"):
        frame = res.get_prediction(data.unlabeled.head(1)).summary_frame()
    assert frame.isna().iloc[0].tolist() == [True] * 6 + [False]


def test_shortcuts_for_speed_move_nothing(monkeypatch):
    data = sas.simulate(n_labeled=300, n_total=3000, p=210, q=5)
    fast = sas.fit(data.formula, data.labeled, data.unlabeled)
    monkeypatch.setattr("sas_glm._base.rank._WIDE", 10_000)
    for name in ("_TOLERANCE", "_FOLD_TOLERANCE", "_TUNING_TOLERANCE"):
        monkeypatch.setattr(f"sas_glm._estimator.risk.{name}", 1e-9)
    slow = sas.fit(data.formula, data.labeled, data.unlabeled)
    assert fast.lambdas == slow.lambdas
    assert 0 < (abs(fast.params - slow.params) / slow.bse).max() < 1e-3
    np.testing.assert_allclose(fast.bse, slow.bse, rtol=1e-3)
