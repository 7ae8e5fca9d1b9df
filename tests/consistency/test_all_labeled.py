"""With every row labeled and no penalty, outputs must be those of statsmodels and scikit-learn."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn import metrics

import sas_glm as sas

from .options import OPTIONS, case_id, pairwise
from .study import BINARY, make_study, switched_on

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")

LINKS = sm.families.links
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(LINKS.Probit()),
    "cloglog": sm.families.Binomial(LINKS.CLogLog()),
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
}
_PLAIN = {name: [next(iter(levels))] for name, levels in OPTIONS.items()}
_VARIED = {name: OPTIONS[name] for name in ("weights", "cluster", "offset", "order")}
_VARIED["review"] = ["simple", "stratified"]
CASES = pairwise(_PLAIN | _VARIED | {"family": FAMILIES})


class _Canonical(sm.families.Gaussian):
    """A variance of g′ makes statsmodels solve Σ x(y − g) = 0, as this package does."""

    def __init__(self, link):
        super().__init__(link, check_link=False)
        self.variance = lambda mean: link.inverse_deriv(link(mean))

    def starting_mu(self, y):
        return np.full(len(y), y.mean())


@pytest.fixture(params=CASES, ids=case_id)
def study(request):
    found = make_study(request.param)
    with switched_on(found):
        yield replace(found, rows=found.rows.assign(reviewed=True))


def _weights(study):
    weight = study.rows["weight"] ** study.has("weighted")
    return (weight / study.rows["chance"] ** study.has("stratified")).to_numpy(float)


def _glm(study, x, offset=0.0):
    """The coefficients, their sandwich standard errors, and the fitted means."""
    rows, weight, link = study.rows, _weights(study), FAMILIES[study.keywords["family"]].link
    offset = offset + rows["exposure"].to_numpy() * study.has("offset")
    fit = sm.GLM(rows["y"].to_numpy(), x, _Canonical(link), offset, var_weights=weight)
    eta = x @ (coef := fit.fit(tol=1e-12, atol=1e-12).params) + offset
    scores = x * (weight * (rows["y"].to_numpy() - link.inverse(eta)))[:, None]
    unit = rows["visit" if study.has("rows") else "patient"].to_numpy()
    scores = np.array([np.bincount(unit, column) for column in scores.T])
    influence = np.linalg.solve(x.T * (weight * link.inverse_deriv(eta)) @ x, scores)
    return coef, np.linalg.norm(influence, axis=1), link.inverse(eta)


def test_coefficients(study):
    rows = study.rows
    x = np.c_[np.ones(len(rows)), rows[["a", "b"]]]
    coef, se, fitted = _glm(study, x)
    keywords = {"lambda_risk": 0, "cov_type": "paper", "n_folds": 10}
    fit = study.call(sas.fit_supervised, study.formula("a + b"), rows, **keywords)
    np.testing.assert_allclose(fit.params_penalized, coef, rtol=1e-5)
    np.testing.assert_allclose(fit.predict(rows), fitted, rtol=1e-5)
    # Cross-fitting moves the rest by an amount that vanishes as the rows and the folds grow.
    np.testing.assert_array_less(abs(fit.params - coef) / se, 0.5)
    np.testing.assert_allclose(fit.bse, se, rtol=0.2)


def test_accuracy(study):
    rows, weight, family = study.rows, _weights(study), FAMILIES[study.keywords["family"]]
    y, ones = rows["y"].to_numpy(), np.ones((len(rows), 1))
    linear = family.link(rows["score"].to_numpy())
    score = family.link.inverse(linear + rows["exposure"].to_numpy() * study.has("offset"))
    found = study.call(sas.evaluate, study.formula("score"), rows).metrics

    (intercept,), (intercept_se,), _ = _glm(study, ones, linear)
    (_, slope), (_, slope_se), _ = _glm(study, np.c_[ones, linear])
    expected = {"calibration_intercept": intercept, "calibration_slope": slope}
    if study.has(*BINARY):
        expected["prevalence"] = np.average(y, weights=weight)
        expected["auc"] = metrics.roc_auc_score(y, score, sample_weight=weight)
        expected["brier"] = metrics.brier_score_loss(y, score, sample_weight=weight)
    else:
        deviance, null = (family.deviance(y, m, weight) for m in (score, _glm(study, ones)[2]))
        expected["mean"] = np.average(y, weights=weight)
        expected |= {"deviance": deviance / weight.sum(), "r2": 1 - deviance / null}
    assert found["estimate"].to_dict() == pytest.approx(expected, rel=1e-5)
    errors = found.loc[["calibration_intercept", "calibration_slope"], "std_err"]
    np.testing.assert_allclose(
        errors, [intercept_se, slope_se], rtol=1e-5 if study.has("rows") else 0.05
    )
