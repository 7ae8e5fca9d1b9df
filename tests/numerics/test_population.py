from itertools import combinations

import numpy as np
import pytest

import sas_glm as sas

from ..helpers import FIXED, NUMERIC, reference_for


def test_the_interval_follows_its_formula(frames):
    res = sas.fit(NUMERIC, *frames, folds="fold", **FIXED)
    ref = reference_for(*frames, "binomial", (*FIXED.values(), 0))
    inverse = np.mean([np.linalg.inv(ref.hessian(k)) for k in ref.folds], axis=0)
    middle = inverse @ (ref.x.T @ ref.x / ref.total) @ inverse
    products, squares = [], 0
    for pair in combinations(ref.folds, 2):
        m, beta = ref.m[frozenset(pair)], ref.beta[frozenset(pair)]
        common = ref.x.T @ (m - ref.g(ref.x @ beta)) / ref.total
        scores = ref.x[: ref.n] * (ref.y - m[: ref.n])[:, None]
        left, right = (scores[ref.fold[: ref.n] == k] for k in pair)
        products.append((common + left.mean(axis=0)) @ middle @ (common + right.mean(axis=0)))
        squares += np.sum((left @ middle @ right.T / (len(left) * len(right))) ** 2)
    tau = np.sqrt(max(np.mean(products), 0) + np.sqrt(squares) / len(products))

    variances = [res.get_prediction(f).summary_frame()["linear_se"] ** 2 for f in frames]
    leverage = (1 + variances[0] / np.concatenate(variances).mean()) / 2
    expected = tau * np.hypot(1, 2.5 * (1 - 2 * ref.y.mean()) * tau) * np.sqrt(leverage)
    prediction = res.get_prediction(frames[0])
    frame = prediction.summary_frame(interval="population")
    np.testing.assert_allclose(frame["linear_se"], expected, rtol=1e-3)
    np.testing.assert_array_equal(frame["mean"], res.predict(frames[0]))
    assert list(frame) == list(prediction.summary_frame())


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
