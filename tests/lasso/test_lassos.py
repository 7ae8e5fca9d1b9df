"""The imputation and risk lassos, against glmnet on the full rows and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sas_glm as sas
from sas_glm._estimator.risk import _fold_loss
from sas_glm._lasso.all_rows import Anchor, Point, Solution

from ..helpers import FIXED, NUMERIC, cohort, notes, quietly, reference_for
from ..reference import LINKS, lasso

pytestmark = pytest.mark.usefixtures("solver")

GLMS = {
    "binomial": sm.families.Binomial(),
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
}


def problems(res, labeled, unlabeled, family):
    """Each lasso's standardised rows, response, coefficients and penalty."""
    names = list(res.imputation_params.index[1:])
    raw = pd.concat([labeled, unlabeled])[names].to_numpy()
    mean, sd, n = raw.mean(axis=0), raw.std(axis=0), len(labeled)
    w = np.c_[np.ones(len(raw)), (raw - mean) / sd]

    def standard(coef):
        p = len(coef) - 1
        return np.r_[coef[0] + coef[1:] @ mean[:p], coef[1:] * sd[:p]]

    gamma, beta = (
        standard(res.imputation_params.to_numpy()),
        standard(res.params_penalized.to_numpy()),
    )
    response = np.r_[labeled["y"], LINKS[family][1](w[n:] @ gamma)]
    return [
        (w[:n], response[:n], gamma, res.lambdas["lambda_imputation"]),
        (w[:, : len(beta)], response, beta, res.lambdas["lambda_risk"]),
    ]


def assert_kkt(family, x, y, coef, penalty):
    """The conditions hold to a millionth of the outcome's SD."""
    gradient = x.T @ (LINKS[family][1](x @ coef) - y) / len(y) / y.std()
    used, penalty = np.abs(coef[1:]) > 0, penalty / y.std()
    assert abs(gradient[0]) < 1e-6
    np.testing.assert_allclose(gradient[1:][used], -penalty * np.sign(coef[1:][used]), atol=1e-6)
    assert (abs(gradient[1:][~used]) < penalty + 1e-6).all()


@pytest.mark.parametrize("family", list(LINKS))
def test_tuned_lassos_meet_the_kkt_conditions(family):
    frames = cohort(family)
    for problem in problems(sas.fit(NUMERIC, *frames, family=family), *frames, family):
        assert_kkt(family, *problem)


@pytest.mark.parametrize(("n_total", "p"), [(3000, 220), (150, 200)])
def test_wide_lassos_meet_the_kkt_conditions(n_total, p):
    data = sas.simulate(n_labeled=100, n_total=n_total, p=p, q=5)
    res = sas.fit(data.formula, data.labeled, data.unlabeled)
    for problem in problems(res, data.labeled, data.unlabeled, "binomial"):
        assert_kkt("binomial", *problem)


@pytest.mark.parametrize(
    ("family", "net"), [("binomial", "LogNet"), ("gaussian", "GaussNet"), ("poisson", "FishNet")]
)
def test_lassos_agree_with_glmnet_on_the_full_rows(family, net):
    fastnet = pytest.importorskip("glmnet.paths.fastnet")
    net = getattr(pytest.importorskip("glmnet"), net)
    frames = cohort(family)
    res = sas.fit(NUMERIC, *frames, family=family, **FIXED)
    for x, y, coef, penalty in problems(res, *frames, family):
        settings = {
            "lambda_values": [penalty],
            "standardize": False,
            "control": fastnet.FastNetControl(thresh=1e-14),
        }
        if family == "binomial":
            # A fractional outcome is an event and a non-event, with weights.
            table = pd.DataFrame({"y": np.repeat([1, 0], len(y)), "weight": np.r_[y, 1 - y]})
            fit = net(response_id="y", weight_id="weight", **settings).fit(
                np.tile(x[:, 1:], (2, 1)), table
            )
        else:
            fit = net(**settings).fit(x[:, 1:], y)
        np.testing.assert_allclose(coef, np.r_[np.ravel(fit.intercepts_), fit.coefs_[0]], atol=1e-5)


@pytest.mark.parametrize("family", list(GLMS))
def test_no_penalty_is_the_glm(family):
    labeled, unlabeled = cohort(family)
    res = sas.fit(
        NUMERIC, labeled, unlabeled, family=GLMS[family], lambda_imputation=0, lambda_risk=0
    )
    imputation = sm.GLM.from_formula("y ~ a + b + c + s + t", labeled, family=GLMS[family]).fit()
    filled = pd.concat([labeled, unlabeled.assign(y=imputation.predict(unlabeled))])
    risk = sm.GLM.from_formula("y ~ a + b + c", filled, family=GLMS[family]).fit()
    np.testing.assert_allclose(res.imputation_params, imputation.params, atol=1e-5)
    np.testing.assert_allclose(res.params_penalized, risk.params, atol=1e-5)
    alone = sas.fit_supervised(NUMERIC, labeled, family=family, lambda_risk=0)
    glm = sm.GLM.from_formula("y ~ a + b + c", labeled, family=GLMS[family]).fit()
    np.testing.assert_allclose(alone.params_penalized, glm.params, atol=1e-5)


@pytest.mark.parametrize("step", ["imputation", "risk"])
def test_tuning_finds_the_least_held_out_loss(frames, step):
    res = sas.fit(NUMERIC, *frames, folds="fold")
    x, y, _, chosen = problems(res, *frames, "binomial")[step == "risk"]
    fold = pd.concat(frames)["fold"].to_numpy()[: len(y)]
    tuning = res._record.estimate.tunings[step]
    losses = np.zeros(len(tuning.grid))
    for i, k in np.ndindex(len(losses), 4):
        eta = x[fold == k] @ lasso("binomial", x[fold != k], y[fold != k], tuning.grid[i])
        losses[i] += np.sum(np.logaddexp(0, eta) - y[fold == k] * eta) / len(y)
    np.testing.assert_allclose(tuning.loss, losses, atol=1e-4)
    assert losses[list(tuning.grid).index(chosen)] < losses.min() + 1e-5


def test_unpenalized_terms_escape_both_lassos(frames):
    res = sas.fit(
        NUMERIC, *frames, folds="fold", unpenalized=["c"], lambda_imputation=0.5, lambda_risk=0.5
    )
    reference = reference_for(*frames, "binomial", (0.5, 0.5, 0), free=(0, 3))
    assert list(res.params_penalized[res.params_penalized != 0].index) == ["Intercept", "c"]
    np.testing.assert_allclose(
        res.imputation_params, reference.original_scale(reference.gamma[frozenset()]), atol=1e-6
    )
    np.testing.assert_allclose(
        res.params_penalized, reference.original_scale(reference.beta[frozenset()]), atol=1e-6
    )


@pytest.mark.parametrize("options", [{"lambda_imputation": 0}, {"unpenalized": ["s"]}])
def test_a_separated_imputation_says_it_did_not_converge(frames, options):
    labeled, unlabeled = frames
    labeled["s"] = labeled["y"] * 2 + np.random.default_rng(0).random(len(labeled))
    with pytest.warns(sas.SASWarning) as caught:
        res = sas.fit(NUMERIC, labeled, unlabeled, **options)
    assert any("imputation model did not converge" in str(w.message) for w in caught)
    assert "did not converge" in notes(res)


def test_a_risk_fit_that_runs_out_of_passes_says_so(frames, monkeypatch):
    monkeypatch.setattr("sas_glm._lasso.all_rows._MAX_PASSES", 1)
    with pytest.warns(sas.SASWarning, match="risk model did not converge"):
        sas.fit(NUMERIC, *frames)


def test_counts_with_a_strong_skewed_covariate_converge():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.exponential(size=2000)})
    rows["y"] = rng.poisson(np.exp(1.2 * rows["x"]))
    rows["s"] = np.log1p(rows["y"]) + rng.normal(0, 0.2, 2000)
    res = quietly(sas.fit, "y ~ x | s", rows[:300], rows[300:], family="poisson")
    assert "converge" not in notes(res)
    assert_kkt("poisson", *problems(res, rows[:300], rows[300:], "poisson")[0])


def test_a_held_out_loss_is_carried_across_the_last_step_exactly_if_it_is_quadratic():
    rng = np.random.default_rng(0)
    x, y, (near, coef) = rng.normal(size=(30, 4)), rng.normal(size=30), rng.normal(size=(2, 4))
    point = Point(near, np.array([np.sum((x @ near) ** 2) / 2]), (x.T @ x @ near)[None], None)
    loss = _fold_loss(Solution(coef, point, True), (y @ x)[None], Anchor(point, (x.T @ x)[None]), 0)
    assert loss == pytest.approx(np.sum((x @ coef) ** 2 / 2 - y * (x @ coef)))


def test_tuning_reaches_large_penalties_when_most_columns_are_noise():
    rng = np.random.default_rng(0)
    x, fold = rng.normal(size=(400, 30)), np.arange(400) % 4
    y = 0.5 * x[:, 0] + rng.normal(size=400)
    rows = pd.DataFrame(x).add_prefix("x").assign(y=y, s=y, fold=fold)
    formula = f"y ~ {' + '.join(rows.columns[:30])} | s"
    options = {"family": "gaussian", "folds": "fold", "lambda_imputation": 1e-6}
    chosen = quietly(sas.fit, formula, rows[:200], rows[200:], **options).lambdas["lambda_risk"]
    x = np.c_[np.ones(400), (x - x.mean(axis=0)) / x.std(axis=0)]

    def held_out(penalty):
        fits = [lasso("gaussian", x[fold != k], y[fold != k], penalty) for k in range(4)]
        return np.sum((y - np.einsum("ij,ij->i", x, np.array(fits)[fold])) ** 2)

    assert chosen > y.std() / np.sqrt(400)
    assert held_out(chosen) < min(held_out(chosen * 0.6), held_out(chosen / 0.6))
