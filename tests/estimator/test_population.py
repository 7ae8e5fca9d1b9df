from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import sas_glm as sas

from ..helpers import FIXED, NUMERIC, cohort, reference_for
from ..reference import LINKS


@pytest.mark.parametrize("family", list(LINKS))
def test_the_interval_follows_its_formula(family):
    frames, (_, g, slope) = cohort(family), LINKS[family]
    res = sas.fit(NUMERIC, *frames, folds="fold", family=family, **FIXED)
    ref = reference_for(*frames, family, (*FIXED.values(), 0))
    inverse = np.mean([np.linalg.inv(ref.hessian(k)) for k in ref.folds], axis=0)
    products, squares = [], 0
    for pair in combinations(ref.folds, 2):
        m, beta = ref.m[frozenset(pair)], ref.beta[frozenset(pair)]
        common = ref.x.T @ (m - g(ref.x @ beta)) / ref.total
        scores = ref.x[: ref.n] * (ref.y - m[: ref.n])[:, None]
        left, right = (scores[ref.fold[: ref.n] == k] for k in pair)
        products.append((common + left.mean(axis=0)) @ inverse @ (common + right.mean(axis=0)))
        squares += np.sum((left @ inverse @ right.T / (len(left) * len(right))) ** 2)
    tau = np.sqrt(max(np.mean(products), 0) + np.sqrt(squares) / len(products))

    # The mean of g′V over all rows, each row's g′ being that of the fits without its fold.
    variance = res.get_prediction(pd.concat(frames)).summary_frame()["linear_se"].to_numpy() ** 2
    typical = 0
    for k, other in permutations(ref.folds, 2):
        rows = ref.fold == other
        curvature = slope(ref.x[rows] @ ref.beta[frozenset((k, other))])
        typical += curvature @ variance[rows] / np.sum(ref.fold != k) / len(ref.folds)
    eta = ref.x[:5] @ ref.beta[frozenset()]
    stable_se = tau * np.sqrt((1 + slope(eta) * variance[:5] / typical) / 2)

    prediction = res.get_prediction(frames[0].head())
    frame = prediction.summary_frame(alpha=0.2, interval="population")
    np.testing.assert_allclose(frame["linear_se"], stable_se / np.sqrt(slope(eta)), rtol=1e-3)
    np.testing.assert_allclose(frame["mean_se"], stable_se * np.sqrt(slope(eta)), rtol=1e-3)
    for i, (end, z) in product(
        range(5), [("mean_ci_lower", -1.281552), ("mean_ci_upper", 1.281552)]
    ):
        link = optimize.brentq(lambda t, mean=frame[end].iloc[i]: g(t) - mean, -50, 50)
        distance = integrate.quad(lambda t: np.sqrt(slope(t)), eta[i], link)[0]
        assert distance == pytest.approx(z * stable_se[i], rel=2e-3)
    np.testing.assert_array_equal(frame["mean"], res.predict(frames[0].head()))
    assert list(frame) == list(prediction.summary_frame())


@pytest.mark.parametrize("family", ["binomial", "probit", "poisson"])
def test_the_interval_is_cut_to_the_outcomes_range(family):
    labeled, unlabeled = cohort(family)
    prediction = sas.fit(NUMERIC, labeled, unlabeled, family=family).get_prediction(labeled)
    lower, upper = prediction.conf_int(1e-300, interval="population").T
    assert lower.min() == 0
    assert family == "poisson" or upper.max() == 1


def test_it_covers_and_is_narrower_in_a_wide_model():
    covered, ratios = [], []
    for seed in range(5):
        data = sas.simulate(
            signal="sparse", n_labeled=200, n_total=6000, p=150, q=5, random_state=seed
        )
        patients = data.unlabeled.head(500)
        prediction = sas.fit(data.formula, data.labeled, data.unlabeled).get_prediction(patients)
        frame = prediction.summary_frame(interval="population")
        truth = data.beta.iloc[0] + patients[data.beta.index[1:]] @ data.beta.iloc[1:]
        covered.append(abs(frame["linear"] - truth) < 1.96 * frame["linear_se"])
        ratios.append(prediction.summary_frame()["linear_se"] / frame["linear_se"])
    assert np.mean(covered) > 0.95
    assert np.mean(ratios) > 1.5


def test_a_row_far_outside_the_population_draws_a_warning(clean, frames):
    prediction = clean.get_prediction(frames[1].head(3).assign(a=[50, 500, 45]))
    with pytest.warns(sas.SASWarning, match=r"1 of 3 rows lie far outside .*\(201\)"):
        prediction.summary_frame(interval="population")


def test_it_is_refused_with_a_penalised_direction(frames):
    prediction = sas.fit(NUMERIC, *frames, lambda_direction=0.05).get_prediction(frames[1].head(1))
    with pytest.raises(sas.SASError, match="needs the exact direction"):
        prediction.summary_frame(interval="population")
