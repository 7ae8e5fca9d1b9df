import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sas_glm as sas


@pytest.fixture
def twin(clean, frames):
    """A statsmodels result that holds this package's estimates and covariance."""
    res = smf.glm("y ~ a + b + c + site + flag", frames[0]).fit()
    names = res.params.index
    res._results.params = clean.params[names].to_numpy()
    res._results.cov_params_default = clean.cov_params().loc[names, names].to_numpy()
    return res


@pytest.mark.parametrize(
    "constraints", ["a = 0.05", "a = b, site[T.west] - 2 * site[T.north] = 1", ["b", "c = flag"]]
)
def test_constraints_agree_with_statsmodels(clean, twin, constraints):
    pd.testing.assert_frame_equal(
        clean.t_test(constraints).summary_frame(), twin.t_test(constraints).summary_frame()
    )
    ours, theirs = clean.wald_test(constraints), twin.wald_test(constraints, scalar=True)
    np.testing.assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])


def test_matrices_and_redundant_constraints(clean):
    expected = clean.wald_test("a = 1, b = 0").statistic
    assert clean.wald_test((np.eye(7)[1:3], [1, 0])).statistic == pytest.approx(expected)
    redundant = clean.wald_test("a = 1, b = 0, a + b = 1")
    assert (redundant.statistic, redundant.df_denom) == (pytest.approx(expected), 2)
    np.testing.assert_allclose(clean.t_test(np.eye(7), use_t=False).pvalue, clean.pvalues)
    assert clean.t_test(pd.Series({"b": 1, "Intercept": 0})).effect[0] == pytest.approx(
        clean.params["b"]
    )


def test_terms_agree_with_statsmodels(clean, twin):
    ours, theirs = clean.wald_test_terms().table, twin.wald_test_terms(scalar=True).table
    np.testing.assert_allclose(ours.loc[theirs.index], theirs.astype(float))
    more = clean.wald_test_terms(True, [("both", "a = 0, b = 0")], ["a"]).table
    assert more["df_constraint"].to_dict() == {"site": 2, "a": 2, "both": 2}
    assert more.loc["a", "statistic"] == pytest.approx(clean.wald_test("a, flag").statistic)


def test_more_constraints_than_the_labels_support():
    data = sas.simulate(n_labeled=100, n_total=1000, p=30, q=1)
    res = sas.fit(data.formula, data.labeled, data.unlabeled)
    assert res.wald_test(np.eye(31)[:20]).df_denom == 20
    with pytest.raises(sas.SASError, match="21 constraints needs more than these 100 labels"):
        res.wald_test(np.eye(31)[:21])
    with pytest.warns(sas.SASWarning, match="The term x was not tested"):
        assert np.isnan(res.wald_test_terms(True, combine_terms=["x"]).pvalues[0])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("age = 0", "cannot be read"),
        ("", "cannot be read"),
        (np.eye(3), "cannot be read"),
        (np.zeros(7), "constraint"),
        ("a = 0, a = 1", "contradict"),
    ],
)
def test_bad_constraints(clean, constraints, message):
    with pytest.raises(sas.SASError, match=message):
        clean.wald_test(constraints)
