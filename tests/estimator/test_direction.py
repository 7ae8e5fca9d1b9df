import numpy as np
import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._estimator.direction import solve_directions

from ..helpers import FIXED, cohort, quietly
from ..reference import Reference, l1_minimum


@pytest.fixture(scope="module")
def few_rows():
    data = sas.simulate(n_labeled=100, n_total=180, p=24, q=2)
    rows = pd.concat([data.labeled, data.unlabeled]).assign(fold=np.arange(180) % 3)
    x, s = rows.filter(regex="^x").to_numpy(), rows.filter(regex="^s").to_numpy()
    res = sas.fit(data.formula, rows, folds="fold", cov_type="paper", **FIXED)
    lambdas = res.lambdas.values()
    return (
        data.formula,
        rows,
        res,
        Reference("binomial", rows["y"].to_numpy()[:100], x, s, rows["fold"].to_numpy(), lambdas),
    )


def completed(reference, k, x):
    hessian, ridge = reference.hessian(k), 0.4 * 25 / 120
    sparse = Reference.direction(reference, k, x)
    damped = hessian + ridge * np.diag(np.r_[0, hessian.diagonal()[1:]])
    return sparse + np.linalg.solve(damped, x - hessian @ sparse)


def test_a_tuned_direction_is_completed_by_a_ridge_step(few_rows, monkeypatch):
    _, rows, res, reference = few_rows
    monkeypatch.setattr(reference, "direction", lambda k, x: completed(reference, k, x))
    for x in (np.eye(25)[0], np.eye(25)[3], np.r_[1, rows.filter(regex="^x").iloc[0]]):
        found, (estimate, se) = res.t_test(x), reference.infer(x)
        np.testing.assert_allclose([found.effect[0], found.sd[0]], [estimate, se], atol=1e-3 * se)


def test_a_tuned_penalty_is_raised_until_the_direction_exists():
    # With twin columns, ½(u₁ + u₂)² − u₁ + λ‖u‖₁ has a minimum, at (1 − λ, 0), only from λ = ½.
    problem = np.array([[1.0, 1], [0, 0]]), np.array([[1.0, 0]]), np.array([0.1])
    assert np.isnan(solve_directions(*problem, adapt=False)).all()
    ((first, second),) = solve_directions(*problem, adapt=True)
    assert 0.25 < first <= 0.5
    assert second == 0


def test_its_calibration_allows_for_curvature(few_rows, monkeypatch):
    formula, rows, _, ref = few_rows
    res = sas.fit(formula, rows, folds="fold", **FIXED)
    monkeypatch.setattr("sas_glm._estimator.step.LONGEST_STEP", 0)
    without = sas.fit(formula, rows, folds="fold", **FIXED)
    _, eta, corrected = ref.out_of_fold()
    beta, step = ref.beta[frozenset()], 0
    for k in ref.folds:
        hessian, score = (
            ref.hessian(k),
            ref.x.T @ ((corrected - ref.g(eta)) * (ref.fold == k)) / 180,
        )
        damped = hessian + np.diag(np.r_[0, hessian.diagonal()[1:]]) / 12
        step = step + (ref.beta[frozenset([k])] - beta) / 3 + np.linalg.solve(damped, score)
    eta, change = ref.x @ beta, np.clip(0.75 * ref.x @ step, -3, 3)
    left_out = ref.x.T @ (ref.g(eta + change) - ref.g(eta) - ref.slope(eta) * change) / 180
    added = np.mean([(completed(ref, k, np.eye(25)[1]) @ left_out) ** 2 for k in ref.folds])
    assert res.bse["x1"] ** 2 - without.bse["x1"] ** 2 == pytest.approx(
        added / ref.sd[0] ** 2, rel=0.01
    )


def test_the_penalty_has_the_least_held_out_loss(few_rows):
    _, _, res, ref = few_rows
    (curve, chosen), losses = res.plot_tuning("direction").lines, []
    _, eta, _ = ref.out_of_fold()
    for penalty in curve.get_xdata():
        loss = np.zeros((12, 3))
        for i, k in np.ndindex(loss.shape):
            x, hessian, rows = np.eye(25)[int(i * 24 / 11)], ref.hessian(k), ref.fold == k
            u = l1_minimum(
                lambda u, h=hessian, x=x: (u @ h @ u / 2 - u @ x, h @ u - x), np.full(25, penalty)
            )
            loss[i, k] = np.mean(ref.slope(eta[rows]) * (ref.x[rows] @ u) ** 2) / 2 - u @ x
        losses.append(np.median(loss.mean(axis=1)))
    assert len(losses) - 1 - np.argmin(losses) == 2
    np.testing.assert_allclose(curve.get_ydata(), losses - np.min(losses), atol=0.01)
    assert chosen.get_xdata()[0] == curve.get_xdata()[np.argmin(losses)]


def test_patients_are_covered_with_as_many_columns_as_labels():
    z = []
    for seed in range(6):
        data = sas.simulate(n_labeled=120, n_total=145, p=120, q=1, random_state=seed)
        frame = (
            sas.fit_supervised(data.formula, data.labeled)
            .get_prediction(data.unlabeled)
            .summary_frame()
        )
        truth = data.beta.iloc[0] + data.unlabeled[data.beta.index[1:]] @ data.beta.iloc[1:]
        z.append((frame["linear"] - truth) / frame["linear_se"])
    # 150 intervals put the Monte Carlo error near 0.02.
    assert np.mean(np.abs(z) < 1.96) > 0.9


def test_a_fixed_penalty_names_what_it_cannot_be_trusted_for(few_rows):
    formula, rows, *_ = few_rows
    res = sas.fit(formula, rows, lambda_direction=0.1)
    assert np.isfinite(res.tidy(terms="x1")).all(axis=None)
    for call, what in [
        (res.tidy, "the intercept"),
        (lambda: res.get_prediction(rows[:1]), "patients' risks"),
        (lambda: res.avg_predictions(rows), "standardised"),
    ]:
        with pytest.warns(sas.SASWarning, match=f"Do not trust the intervals for {what}"):
            call()


def test_a_rare_outcome_with_few_rows_warns_of_the_centred_intercept():
    data = sas.simulate(n_labeled=150, n_total=300, p=80, q=1)
    rare = data.labeled.assign(y=data.labeled["y"] * (data.labeled.index % 3 == 0))
    with pytest.warns(sas.SASWarning, match="at the covariates' means"):
        sas.fit(data.formula, rare, data.unlabeled)
    assert "covariates' means" not in str(
        quietly(sas.fit, "y ~ a | s", *cohort("poisson"), family="poisson").summary()
    )
