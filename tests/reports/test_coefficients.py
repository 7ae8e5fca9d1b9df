import numpy as np
import pytest
from scipy import stats

import sas_glm as sas

from ..helpers import NUMERIC, cohort


def test_ratios(clean):
    plain, ratios = clean.tidy(), clean.tidy(exponentiate=True)
    scaled = ["estimate", "ci_lower", "ci_upper", "penalized"]
    np.testing.assert_allclose(ratios[scaled], np.exp(plain[scaled]))
    np.testing.assert_array_equal(ratios.drop(columns=scaled), plain.drop(columns=scaled))
    with pytest.raises(sas.SASError, match='no meaning for family="probit"'):
        sas.fit(NUMERIC, *cohort(), family="probit").tidy(exponentiate=True)


def test_holm_and_benjamini_hochberg(clean):
    ordered = clean.pvalues.sort_values()
    holm = (ordered * np.arange(7, 0, -1)).cummax().clip(upper=1)
    np.testing.assert_allclose(clean.tidy(adjust="holm")["pvalue_adjusted"][ordered.index], holm)
    for name in ("bh", "fdr_bh"):
        np.testing.assert_allclose(
            clean.tidy(adjust=name)["pvalue_adjusted"], stats.false_discovery_control(clean.pvalues)
        )


def test_max_z_agrees_with_the_multivariate_normal(clean):
    table = clean.tidy(adjust="max-z")
    normal = stats.multivariate_normal(
        cov=clean.cov_params() / np.outer(clean.bse, clean.bse), seed=0
    )

    def inside(z):
        return normal.cdf(np.full(7, z), lower_limit=np.full(7, -z))

    critical = (table["ci_upper"] - table["estimate"]) / table["std_err"]
    # Four standard errors of a share of 50,000 draws.
    assert inside(critical.iloc[0]) == pytest.approx(0.95, abs=0.004)
    np.testing.assert_allclose(critical, critical.iloc[0])
    np.testing.assert_allclose(
        table["pvalue_adjusted"], [1 - inside(abs(z)) for z in table["z"]], atol=0.009
    )


def test_only_the_directions_asked_for_are_solved(frames, monkeypatch):
    from sas_glm._estimator import inference

    res, solved = sas.fit(NUMERIC, *frames, lambda_direction=0.05), []
    original = inference.solve_directions
    monkeypatch.setattr(
        inference,
        "solve_directions",
        lambda root, x, *rest: solved.append(len(x)) or original(root, x, *rest),
    )
    res.predict(frames[1])
    res.summary(terms=["a"])
    res.tidy(terms=["a"])
    assert solved == [1] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.tidy(alpha=95), "alpha must be a number between 0 and 1"),
        (lambda res: res.tidy(adjust="holmes"), "Did you mean 'holm'"),
        (lambda res: res.tidy(terms=[]), "at least one term"),
        (lambda res: res.summary(sort="p"), "sort must be one of"),
        (lambda res: res.summary(max_rows=0), "max_rows must be a whole number"),
    ],
)
def test_bad_arguments(clean, call, message):
    with pytest.raises(sas.SASError, match=message):
        call(clean)
