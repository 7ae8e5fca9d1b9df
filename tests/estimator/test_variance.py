import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import sas_glm as sas
from sas_glm._inference.label_errors import LabelErrors

from ..helpers import FIXED, NUMERIC, cohort, quietly, reference_for
from ..reference import LINKS


def test_calibrated_covariance_follows_the_documented_rule(frames):
    res = sas.fit(NUMERIC, *frames, folds="fold", **FIXED)
    ref = reference_for(*frames, "binomial", (*FIXED.values(), 0))
    n, total, x = ref.n, ref.total, ref.x
    m, fitted, steered = np.empty(total), np.empty(total), np.empty_like(x)
    inverses = [np.linalg.inv(ref.hessian(k)) for k in ref.folds]
    for k, inverse in enumerate(inverses):
        rows, key = ref.fold == k, frozenset([k])
        m[rows], fitted[rows] = ref.m[key][rows], ref.g(x[rows] @ ref.beta[key])
        steered[rows] = x[rows] @ inverse
    error = ref.y - m[:n]
    residual = m - fitted + np.r_[error * total / n, np.zeros(total - n)]
    influence = residual[:n] ** 2 * (x[:n] ** 2).sum(axis=1)
    nu = influence.sum() ** 2 / (influence**2).sum()
    phi = (error**2).sum() / (m * (1 - m))[:n].sum()
    modelled = (m - fitted) ** 2 + phi * m * (1 - m) * total / n
    square = (1 + 1 / nu) * (nu * residual**2 + 4 * modelled) / (nu + 4)
    beta = ref.beta[frozenset()]
    debiased = (
        np.mean([ref.beta[frozenset([k])] for k in ref.folds], axis=0)
        + steered.T @ residual / total
    )
    eta, step = x @ beta, (1 - 4 / n) * x @ (debiased - beta)
    bias = (
        np.mean(inverses, axis=0)
        @ x.T
        @ (ref.g(eta + step) - ref.g(eta) - ref.slope(eta) * step)
        / total
    )
    covariance = steered.T @ (square[:, None] * steered) / total**2 + np.outer(bias, bias)
    back = np.transpose([ref.original_scale(unit) for unit in np.eye(4)])
    np.testing.assert_allclose(res.cov_params(), back @ covariance @ back.T, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("direction", [0, 0.05])
@pytest.mark.parametrize("family", list(LINKS))
def test_calibration_keeps_the_estimates_and_gives_a_proper_covariance(family, direction):
    frames, options = cohort(family), {"family": family, "lambda_direction": direction}
    calibrated, paper = (
        sas.fit(NUMERIC, *frames, **options),
        sas.fit(NUMERIC, *frames, cov_type="paper", **options),
    )
    covariance = calibrated.cov_params().to_numpy()
    np.testing.assert_array_equal(calibrated.params, paper.params)
    np.testing.assert_array_equal(covariance, covariance.T)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), calibrated.bse)
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_intervals_cover():
    """1,950 intervals put the Monte Carlo error near 0.005, well inside these bounds."""
    beta, z = np.r_[-1, 0.6, -0.4, 0.3, np.zeros(9)], []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame(rng.normal(size=(2000, 12))).add_prefix("x")
        rows["y"] = rng.binomial(1, special.expit(beta[0] + rows @ beta[1:]))
        rows["s"] = rows["y"] + rng.normal(0, 0.5, 2000)
        res = sas.fit("y ~ . | s", rows[:400], rows[400:], random_state=seed)
        z.append((res.params - beta) / res.bse)

    def acceptable(scale):
        return 0.93 < np.mean(np.abs(z) < 1.96 * scale) < 0.975

    assert acceptable(1)
    assert not acceptable(0.8)
    assert not acceptable(1.25)


def test_a_counts_noise_is_a_weighted_least_squares_fit():
    labeled, unlabeled = cohort("poisson")
    labeled["y"] *= np.resize([0, 1, 2], len(labeled))
    res = sas.fit(NUMERIC, labeled, unlabeled, family="poisson", folds="fold", **FIXED)
    ref = reference_for(labeled, unlabeled, "poisson", (*FIXED.values(), 0))
    m = np.array([ref.m[frozenset([k])][i] for i, k in enumerate(labeled["fold"])])
    scale = m + m.mean() / 10
    basis, squares = np.c_[m, m**2] / scale[:, None], (ref.y - m) ** 2 / scale
    expected = optimize.lsq_linear(basis, squares, bounds=(0, np.inf)).x
    np.testing.assert_allclose(res._record.estimate.noise, expected, atol=1e-3)


@pytest.mark.parametrize("missed", [0, 20])
def test_chosen_charts_allow_for_one_missed_case(missed, monkeypatch):
    """Coded patients are reviewed often. The few others who were reviewed may hold no case."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.normal(size=6000), "coded": 1 * (np.arange(6000) < 300)})
    rows["chance"] = np.where(rows["coded"], 0.5, 0.02)
    rows["y"] = rows["coded"] * rng.binomial(1, special.expit(rows["a"]))
    reviewed = rows.index % np.where(rows["coded"], 2, 50) == 0
    rows.loc[rows.index[reviewed][150 : 150 + missed], "y"] = 1
    arguments = "y ~ a | coded", rows[reviewed], rows[~reviewed]
    res = quietly(sas.fit, *arguments, label_prob="chance")
    monkeypatch.setattr(LabelErrors, "missed_case", lambda _, rows: 0 * rows.weight)
    without = quietly(sas.fit, *arguments, label_prob="chance")

    np.testing.assert_array_equal(res.params, without.params)
    assert res.bse["a"] == pytest.approx(without.bse["a"], rel=1e-8)
    if missed:
        np.testing.assert_array_equal(res.bse, without.bse)
    else:
        one_case = np.sqrt(np.mean((1 - rows["chance"]) / rows["chance"] ** 2)) / len(rows)
        found = [fit.avg_predictions(rows)["std_err"].item() for fit in (res, without)]
        assert found[0] == pytest.approx(one_case, rel=1e-3)
        assert found[1] < 0.6 * one_case
        assert res.bse["Intercept"] > 1.5 * without.bse["Intercept"]
