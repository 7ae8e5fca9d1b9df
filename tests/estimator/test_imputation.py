from functools import partial

import numpy as np
import pytest
import sklearn
from sklearn.ensemble import RandomForestClassifier, StackingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import sas_glm as sas

from ..helpers import NUMERIC, assert_matches, assert_same, cohort, quietly, reference_for
from ..reference import lasso

EXACTLY = {"folds": "fold", "cov_type": "paper", "lambda_risk": 0.004}


def test_a_classifier_is_cloned_and_cross_fitted(frames):
    imputer = KNeighborsClassifier(15)
    res = sas.fit(NUMERIC, *frames, imputer=imputer, **EXACTLY)

    def impute(w, y, everyone):
        return KNeighborsClassifier(15).fit(w, y).predict_proba(everyone)[:, 1]

    assert_matches(res, reference_for(*frames, "binomial", (0, 0.004, 0), impute=impute))
    assert not hasattr(imputer, "classes_")
    assert res.imputation_params is None


def test_linear_regression_is_the_lasso_with_no_penalty():
    frames = cohort("gaussian")
    res = sas.fit(NUMERIC, *frames, family="gaussian", imputer=LinearRegression())
    assert_same(res, sas.fit(NUMERIC, *frames, family="gaussian", lambda_imputation=0))


def test_a_pipeline_gets_the_label_weights(frames):
    frames = [f.assign(prob=np.where(f["flag"] == 1, 0.12, 0.24)) for f in frames]
    imputer = make_pipeline(
        StandardScaler(), LogisticRegression(C=1e12, tol=1e-12, solver="newton-cg")
    )
    res = sas.fit(NUMERIC, *frames, label_prob="prob", imputer=imputer, **EXACTLY)
    prob = frames[0]["prob"].to_numpy()
    assert_matches(res, reference_for(*frames, "binomial", (0, 0.004, 0), prob=prob))
    with pytest.raises(sas.SASError, match="sample weights that label_prob needs"):
        sas.fit(NUMERIC, *frames, label_prob="prob", imputer=KNeighborsClassifier())


def test_a_random_imputer_follows_random_state(frames):
    forest = RandomForestClassifier(5, min_samples_leaf=10)
    assert_same(*(sas.fit(NUMERIC, *frames, imputer=forest) for _ in range(2)))
    assert forest.random_state is None


def test_relaxing_moves_toward_the_refit_on_the_support(frames):
    res = sas.fit(NUMERIC, *frames, imputer="relaxed", lambda_imputation=0.1, **EXACTLY)
    reference = reference_for(*frames, "binomial", (0.1, 0.004, 0))
    plain = reference.gamma[frozenset()]
    refit = np.zeros_like(plain)
    refit[plain != 0] = lasso("binomial", reference.w[:200, plain != 0], reference.y, 0.001)
    mixtures = [
        reference.original_scale(plain + share * (refit - plain)) for share in (0.25, 0.5, 0.75, 1)
    ]
    assert min(abs(res.imputation_params - mixture).max() for mixture in mixtures) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"imputer": SVC()}, "no predict_proba"),
        ({"imputer": make_pipeline(StandardScaler())}, "has no predict"),
        ({"imputer": LogisticRegression}, "an instance of a scikit-learn estimator"),
        ({"imputer": LogisticRegression(), "family": "poisson"}, "needs a regressor"),
        ({"imputer": LogisticRegression(), "lambda_imputation": 0.1}, "no meaning"),
    ],
)
def test_an_unsuitable_imputer_is_refused(frames, options, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(NUMERIC, *frames, **options)


def test_a_shuffled_splitter_is_seeded_and_a_searched_pipeline_gets_weights(frames):
    pytest.importorskip("sklearn", "1.7")  # Earlier versions draw a warning.
    frames = [f.assign(prob=np.where(f["flag"] == 1, 0.12, 0.24)) for f in frames]
    splitter, options = KFold(2, shuffle=True), {"label_prob": "prob", "n_folds": 3}
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    search = GridSearchCV(pipeline, {"logisticregression__C": [0.01, 0.03, 1]}, cv=splitter)
    assert_same(*(sas.fit(NUMERIC, *frames, imputer=search, **options) for _ in range(2)))
    assert splitter.random_state is None
    search.param_grid = {"logisticregression__C": [1]}
    assert_same(*(sas.fit(NUMERIC, *frames, imputer=k, **options) for k in (search, pipeline)))


QUICK = {"n_folds": 3, "lambda_risk": 0.01}


@pytest.mark.parametrize("wrap", [lambda stack: stack, make_pipeline])
def test_a_stack_needs_no_final_estimator(frames, wrap):
    stacks = [
        StackingClassifier([("first", LogisticRegression())], final_estimator=final, cv=2)
        for final in (None, LogisticRegression())
    ]
    assert_same(*(sas.fit(NUMERIC, *frames, imputer=wrap(stack), **QUICK) for stack in stacks))


@pytest.mark.parametrize("search", [GridSearchCV, partial(RandomizedSearchCV, n_iter=1)])
def test_the_candidates_of_a_search_are_seeded(frames, search):
    forest = RandomForestClassifier(3)
    imputer = search(Pipeline([("last", LogisticRegression())]), [{"last": [forest]}], cv=2)
    assert_same(
        *(quietly(sas.fit, NUMERIC, *frames, imputer=k, **QUICK) for k in (imputer, forest))
    )
    assert forest.random_state is None


@pytest.mark.parametrize("outer", [lambda search: search, make_pipeline])
def test_a_search_over_a_pipeline_scores_with_the_weights(frames, outer):
    pytest.importorskip("sklearn", "1.7")
    ratios = []

    def score(y, predicted, sample_weight=None):
        ratios.append(sample_weight.max() / sample_weight.min())
        return 0

    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    search = GridSearchCV(
        pipeline, {"logisticregression__C": [1]}, scoring=make_scorer(score), cv=2
    )
    frames = [rows.assign(weight=1 + 2 * rows["flag"]) for rows in frames]
    sas.fit(NUMERIC, *frames, imputer=outer(search), weights="weight", **QUICK)
    assert set(np.round(ratios, 9)) == {3}
    assert search.estimator is pipeline


def test_a_search_that_cannot_score_with_the_weights_warns(frames):
    class OtherPipeline(Pipeline):
        pass

    search = GridSearchCV(OtherPipeline([("last", LogisticRegression())]), {"last__C": [1]}, cv=2)
    frames = [rows.assign(weight=1 + rows["flag"]) for rows in frames]
    with pytest.warns(sas.SASWarning, match="scores them without"):
        sas.fit(NUMERIC, *frames, imputer=search, weights="weight", **QUICK)


def test_weights_follow_metadata_routing(frames):
    frames = [rows.assign(weight=1 + 2 * rows["flag"]) for rows in frames]
    fit = partial(sas.fit, NUMERIC, *frames, weights="weight", **QUICK)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = fit(
            imputer=make_pipeline(LogisticRegression().set_fit_request(sample_weight=True))
        )
    assert_same(routed, fit(imputer=LogisticRegression()))
