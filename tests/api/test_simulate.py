import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.metrics import roc_auc_score

import sas_glm as sas


@pytest.mark.parametrize(
    ("scenario", "signal", "surrogate", "papers_auc"),
    [("I", "dense", "strong", 0.724), ("II", "dense", "moderate", 0.715)],
)
def test_the_oracle_auc_is_the_papers(scenario, signal, surrogate, papers_auc):
    data = sas.simulate(scenario, signal, surrogate, n_labeled=30_000, n_total=30_000, q=2)
    x = data.labeled[data.beta.index[1:]]
    assert roc_auc_score(data.labeled["y"], x @ data.beta.iloc[1:]) == pytest.approx(
        papers_auc, abs=0.01
    )
    np.testing.assert_allclose([x.mean().mean(), x.std().mean()], [0, 1], atol=0.02)


@pytest.mark.parametrize("scenario", ["I", "II"])
@pytest.mark.parametrize(("signal", "surrogate"), [("sparse", "strong"), ("dense", "moderate")])
def test_beta_is_the_glm_on_many_rows(scenario, signal, surrogate):
    data = sas.simulate(scenario, signal, surrogate, n_labeled=50_000, n_total=50_000, p=6, q=1)
    x = sm.add_constant(data.labeled[data.beta.index[1:]])
    glm = sm.GLM(data.labeled["y"], x, sm.families.Binomial()).fit()
    np.testing.assert_array_less(abs(glm.params.to_numpy() - data.beta) / glm.bse.to_numpy(), 4)


def test_the_seed_decides_the_data():
    first, again, other = (
        sas.simulate(n_labeled=20, n_total=50, p=2, q=1, random_state=s) for s in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first.labeled, again.labeled)
    assert not first.labeled.equals(other.labeled)
    with pytest.raises(sas.SASError, match="n_total must be a whole number of at least 500"):
        sas.simulate(n_total=100)
