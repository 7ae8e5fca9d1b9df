"""Offsets, sampling weights and clusters."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression

import sas_glm as sas

from ..helpers import (
    FIXED,
    NUMERIC,
    assert_matches,
    assert_same,
    cohort,
    panel,
    quietly,
    reference_for,
    summary_value,
)
from ..lasso.test_lassos import GLMS
from ..reference import LINKS

OFFSET = NUMERIC.replace("|", "+ offset(np.log(years)) |")
ALL = {"weights": "weight", "cluster": "patient"}


def full_reference(labeled, unlabeled, family, direction=0, **options):
    rows = pd.concat([labeled, unlabeled])
    design = {"weight": rows["weight"], "offset": np.log(rows["years"]), "cluster": rows["patient"]}
    design = {name: values.to_numpy() for name, values in design.items()}
    return reference_for(
        labeled, unlabeled, family, (*FIXED.values(), direction), **design, **options
    )


@pytest.mark.parametrize(("whole", "direction"), [(True, 0), (False, 0), (False, 0.05)])
@pytest.mark.parametrize("family", list(LINKS))
def test_all_three_with_label_prob_match_the_reference(family, whole, direction):
    labeled, unlabeled = (f.assign(prob=0.17 + 0.06 * f["flag"]) for f in panel(family, whole))
    options = {"family": family, "folds": "fold", "label_prob": "prob", "cov_type": "paper"}
    res = sas.fit(OFFSET, labeled, unlabeled, lambda_direction=direction, **options, **ALL, **FIXED)
    reference = full_reference(
        labeled, unlabeled, family, direction, prob=labeled["prob"].to_numpy()
    )
    assert_matches(res, reference)
    eta = (reference.x @ reference.beta[frozenset()] + reference.offset)[:3]
    np.testing.assert_allclose(res.predict(labeled[:3]), reference.g(eta), rtol=1e-4)
    np.testing.assert_allclose(res.impute(labeled[:3]), reference.m[frozenset()][:3], rtol=1e-4)
    linear = np.c_[np.ones(3), labeled[["a", "b", "c"]][:3]]
    expected = [reference.infer(x)[0] for x in linear] + reference.offset[:3]
    np.testing.assert_allclose(
        res.get_prediction(labeled[:3]).summary_frame()["linear"], expected, atol=1e-3
    )


def test_the_calibrated_covariance_of_clusters_follows_the_documented_rule():
    labeled, unlabeled = panel("gaussian")
    labeled["y"] += np.random.default_rng(0).normal(size=1200)[labeled["patient"]]
    res = sas.fit(OFFSET, labeled, unlabeled, family="gaussian", folds="fold", **ALL, **FIXED)
    ref = full_reference(labeled, unlabeled, "gaussian")
    (m, fitted, corrected), w, n, pi = ref.out_of_fold(), ref.weight, ref.n, ref.n / ref.total

    def by_cluster(values):
        return pd.DataFrame(values).groupby(ref.cluster[: len(values)]).sum().to_numpy()

    steered = np.array([np.linalg.solve(ref.hessian(k), ref.x.T).T for k in ref.folds])
    steered = steered[ref.fold, np.arange(ref.total)] / ref.total
    influence = (by_cluster((ref.x * (w * (corrected - fitted))[:, None])[:n]) ** 2).sum(axis=1)
    nu, errors = influence.sum() ** 2 / (influence**2).sum(), w[:n] * (ref.y - m[:n])
    noise = w * np.sqrt(errors @ errors / (w[:n] @ w[:n]) / pi)
    scores = ref.x[:n] * errors[:, None]
    effects = np.maximum(np.sum(by_cluster(scores) ** 2, axis=0) / np.sum(scores**2, axis=0), 1)
    observed, signal = (
        by_cluster(steered * (w * v)[:, None]) for v in (corrected - fitted, m - fitted)
    )
    widened = ref.x * np.sqrt(effects) * noise[:, None] / ref.total
    widened = np.array([np.linalg.solve(ref.hessian(k), widened.T).T for k in ref.folds])
    widened = widened[ref.fold, np.arange(ref.total)]
    model = signal.T @ signal + widened.T @ widened
    covariance = (1 + 1 / nu) * (nu * observed.T @ observed + 4 * model) / (nu + 4)
    back = np.transpose([ref.original_scale(unit) for unit in np.eye(4)])
    assert effects.max() > 1.5 * effects.min()
    np.testing.assert_allclose(res.cov_params(), back @ covariance @ back.T, rtol=1e-3, atol=1e-7)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("family", list(GLMS))
def test_with_every_row_labeled_it_is_statsmodels_glm_and_its_sandwich(family):
    rows = panel(family, n=6000, total=6000)[0]
    res = sas.fit_supervised(OFFSET, rows, family=family, lambda_risk=0, cov_type="paper", **ALL)
    model = sm.GLM.from_formula(
        "y ~ a + b + c",
        rows,
        family=GLMS[family],
        var_weights=rows["weight"],
        offset=np.log(rows["years"]),
    )
    glm = model.fit(cov_type="cluster", cov_kwds={"groups": rows["patient"]})
    np.testing.assert_allclose(res.params_penalized, glm.params, atol=1e-6)
    np.testing.assert_array_less(abs(res.params - glm.params) / glm.bse, 0.15)
    np.testing.assert_allclose(res.bse, glm.bse, rtol=0.03)


def test_designs_that_should_change_nothing_change_nothing():
    frames = [f.assign(own=f.index, seven=7, big=f["weight"] * 1e6) for f in panel()]
    plain = sas.fit(NUMERIC, *frames, folds="fold")
    assert_same(sas.fit(NUMERIC, *frames, folds="fold", cluster="own", weights="seven"), plain)
    assert_same(
        sas.fit(NUMERIC, *frames, weights="big"), sas.fit(NUMERIC, *frames, weights="weight")
    )
    shifted = sas.fit(NUMERIC.replace("|", "+ offset(seven) |"), *frames, folds="fold")
    np.testing.assert_allclose(shifted.params + np.array([7, 0, 0, 0]), plain.params, atol=1e-4)


def test_rows_with_no_weight_are_left_out():
    labeled, unlabeled = (f.assign(weight=f["weight"] * (f["c"] > 0)) for f in panel())
    expected = sas.fit(NUMERIC, *(f[f["c"] > 0] for f in (labeled, unlabeled)), weights="weight")
    assert_same(sas.fit(NUMERIC, labeled, unlabeled, weights="weight", missing="raise"), expected)


@pytest.mark.parametrize("imputer", ["lasso", "guided"])
def test_a_gaussian_offset_is_taken_off_the_outcome(imputer):
    labeled, unlabeled = panel("gaussian")
    options = {"family": "gaussian", "imputer": imputer}
    res = sas.fit(
        "y ~ a + b + offset(30 * years) + offset(c) | s",
        labeled.assign(y=labeled["y"] + 30 * labeled["years"] + labeled["c"]),
        unlabeled,
        **options,
    )
    np.testing.assert_allclose(
        res.tidy(), sas.fit("y ~ a + b | s", labeled, unlabeled, **options).tidy(), atol=1e-4
    )


def test_an_estimator_gets_the_offset_as_a_column():
    frames = panel("gaussian")
    res = sas.fit(OFFSET, *frames, family="gaussian", imputer=LinearRegression())
    ols = sm.OLS.from_formula("y ~ a + b + c + s + t + np.log(years)", frames[0]).fit()
    np.testing.assert_allclose(res.impute(frames[1]), ols.predict(frames[1]))


def test_labels_alone_are_weighted_by_their_inverse_chances():
    labeled = panel()[0].eval("prob = 1 / weight")
    assert_same(
        sas.fit_supervised(NUMERIC, labeled, label_prob="prob"),
        sas.fit_supervised(NUMERIC, labeled, weights="weight"),
    )


def test_dot_leaves_out_the_designs_columns():
    frames = [f.drop(columns=["site", "flag", "fold"]) for f in panel()]
    res = sas.fit("y ~ . + offset(np.log(years)) | s + t", *frames, **ALL)
    assert_same(res, sas.fit(OFFSET, *frames, **ALL))
    labels = ["Sampling weights:", "Clusters:", "Labeled clusters:", "Offset:"]
    assert [summary_value(res, label) for label in labels] == [
        "weight",
        "patient",
        "80",
        "offset(np.log(years))",
    ]


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("adjacent", [True, False])
def test_clusters_give_one_answer_from_every_source(whole, adjacent, tmp_path, monkeypatch):
    labeled, unlabeled = panel(whole=whole)
    expected = sas.fit(OFFSET, labeled, unlabeled, **ALL)
    unlabeled = unlabeled if adjacent else unlabeled.sample(frac=1, random_state=0)
    unlabeled.astype({"patient": str}).to_parquet(tmp_path / "rows")
    monkeypatch.setattr("sas_glm._sources.source._CHUNK_ROWS", 101)
    for source in (
        tmp_path / "rows",
        dd.from_pandas(unlabeled.astype({"patient": float}), 3, sort=False),
    ):
        res = sas.fit(OFFSET, labeled, source, **ALL)
        assert_same(res, expected)
        pd.testing.assert_frame_equal(res.evaluate().metrics, expected.evaluate().metrics)


def test_scattered_clusters_beyond_the_budget_must_be_sorted(tmp_path, monkeypatch):
    labeled, unlabeled = panel()
    expected = sas.fit(NUMERIC, labeled, unlabeled, cluster="patient")
    monkeypatch.setattr("sas_glm._design.limits.KEEPING_BYTES", 1000)
    scattered = unlabeled.sample(frac=1, random_state=0)
    scattered.to_parquet(tmp_path / "rows")
    with pytest.raises(sas.SASError, match=r"must be adjacent.*sort_values\('patient'\)"):
        sas.fit(NUMERIC, labeled, tmp_path / "rows", cluster="patient")
    scattered.sort_values("patient").to_parquet(tmp_path / "rows")
    for source in (tmp_path / "rows", scattered):
        assert_same(sas.fit(NUMERIC, labeled, source, cluster="patient"), expected)


def test_copies_of_a_row_add_no_information_within_a_cluster():
    once = [f.assign(patient=f.index) for f in cohort()]
    thrice = [f.loc[f.index.repeat(3)] for f in once]
    options = {"folds": "fold", **FIXED}
    expected, res = (
        sas.fit(NUMERIC, *once, **options),
        sas.fit(NUMERIC, *thrice, cluster="patient", **options),
    )
    np.testing.assert_allclose(res.bse, expected.bse, rtol=0.02)
    np.testing.assert_allclose(
        res.evaluate().metrics["std_err"], expected.evaluate().metrics["std_err"], rtol=0.05
    )
    widths = [
        np.diff(r.get_prediction(once[0]).conf_int(interval="population")) for r in (res, expected)
    ]
    np.testing.assert_allclose(*widths, rtol=0.02)
    plans = [r.plan_labels(r.n_labeled * 2).to_numpy() for r in (res, expected)]
    np.testing.assert_allclose(*plans, rtol=0.02)


def test_cross_validation_holds_patients_out_together_and_weights_them():
    labeled, unlabeled = panel("poisson")
    options = {"family": "poisson", "n_splits": 3, "n_repeats": 1, "lambda_risk": 0}
    rows = sas.cross_validate(OFFSET, labeled, unlabeled, **options, **ALL).predictions
    assert (rows["split"].groupby(labeled["patient"].to_numpy()).nunique() == 1).all()
    test = (rows["split"] == 0).to_numpy()
    train, offset = labeled[~test], np.log(labeled["years"])
    glm = sm.GLM.from_formula(
        "y ~ a + b + c",
        train,
        family=GLMS["poisson"],
        var_weights=train["weight"],
        offset=offset[~test],
    ).fit()
    np.testing.assert_allclose(
        rows["supervised"][test], glm.predict(labeled[test], offset=offset[test]), rtol=1e-5
    )
    assert np.ptp(rows["weight"].to_numpy() / labeled["weight"]) < 1e-12


@pytest.mark.parametrize(("which", "frame"), [(0, "labeled_df"), (1, "unlabeled_df")])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("patient", np.nan, "'patient' has missing values in {}"),
        ("weight", -1, "'weight' of {} holds -1"),
        ("weight", np.nan, "'weight' of {} holds nan"),
        ("years", 0, "undefined in {}, for example where years = 0"),
    ],
)
def test_bad_values_name_their_column(which, frame, column, value, message):
    frames = [f.astype({"patient": float}) for f in panel()]
    frames[which].loc[frames[which].index[7], column] = value
    with pytest.raises(sas.SASError, match=message.format(frame)):
        sas.fit(OFFSET, *frames, **ALL)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a | s + offset(t)", {}, "offset must be a term of its own"),
        ("y ~ a:offset(t) | s", {}, "offset must be a term of its own"),
        ("y ~ a + offset(site) | s", {}, "must be one column of numbers"),
        (NUMERIC, {"cluster": "patient", "folds": "site"}, "splits some clusters"),
        (NUMERIC, {"cluster": "site"}, "3 clusters, too few"),
        (NUMERIC, {"weights": "weight", "label_prob": "weight"}, "both name the column"),
        (NUMERIC, {"weights": "y"}, "cannot also be named by a keyword"),
    ],
)
def test_what_is_not_supported_is_refused(formula, options, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(formula, *panel(), **options)


def test_few_clusters_warn_and_limit_what_can_be_asked():
    frames = [f.assign(patient=f.index % 14) for f in cohort()]
    with pytest.warns(sas.SASWarning, match="only 14 clusters"):
        res = sas.fit(NUMERIC, *frames, cluster="patient")
    with pytest.raises(sas.SASError, match="at most 2"):
        res.wald_test("a = 0, b = 0, c = 0")
    with pytest.raises(sas.SASError, match="needs whole clusters"):
        quietly(res.plan_labels)
