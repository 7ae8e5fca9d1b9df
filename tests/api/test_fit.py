"""The keywords of `fit`, and what it leaves alone."""

import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm

import sas_glm as sas

from ..helpers import MIXED, NUMERIC, assert_same


def test_the_seed_decides_the_result(frames, clean):
    assert sas.fit(MIXED, *frames).tidy().equals(clean.tidy())
    assert not np.allclose(sas.fit(MIXED, *frames, random_state=1).params, clean.params)


def test_the_reported_penalties_reproduce_the_fit(frames, clean):
    np.testing.assert_allclose(
        sas.fit(MIXED, *frames, **clean.lambdas).tvalues, clean.tvalues, atol=1e-3
    )


def test_a_statsmodels_link_is_honoured(frames):
    probit = sm.families.Binomial(sm.families.links.Probit())
    assert_same(
        sas.fit(NUMERIC, *frames, family=probit), sas.fit(NUMERIC, *frames, family="probit")
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        (
            {"family": sm.families.Binomial(sm.families.links.Cauchy())},
            "Cauchy link is not supported",
        ),
        ({"family": "normal"}, "Write 'gaussian'"),
        ({"n_folds": 2}, "n_folds must be a whole number from 3"),
        ({"n_folds": 4.5}, "n_folds must be a whole number"),
        ({"folds": [0, 1]}, "folds must be the name of a column"),
        ({"folds": "flod"}, "no column 'flod'. Did you mean 'fold'"),
        ({"folds": "c"}, "cannot also be in the formula"),
        ({"folds": "fold", "n_repeats": 2}, "n_repeats needs fresh splits"),
        ({"random_state": -1}, "random_state must be a whole number"),
        ({"lambda_risk": -1}, "lambda_risk must be one of 'cv', or a finite number"),
        ({"lambda_imputation": np.nan}, "lambda_imputation must be"),
        ({"lambda_direction": "cv"}, "lambda_direction must be one of 'auto'"),
        ({"unpenalized": 3}, "unpenalized must be a list of terms"),
        ({"cov_type": "HC0"}, "cov_type must be one of"),
        ({"missing": "none"}, "missing must be one of"),
        ({"label_prob": 0.1}, "label_prob must be the name of a column"),
        ({"imputer": "forest"}, "imputer must be one of"),
        ({"imputer": None}, "imputer must be one of"),
        ({"n_repeats": 0}, "n_repeats must be a whole number of at least 1"),
        ({"n_repeats": 10**9}, "n_repeats can be at most 100,000"),
        ({"progress": "yes"}, "progress must be one of"),
    ],
)
def test_bad_options(frames, options, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(NUMERIC, *frames, **options)


def test_the_bar_names_its_stage_and_is_otherwise_silent(frames, capsys):
    sas.fit(NUMERIC, *frames)
    assert capsys.readouterr() == ("", "")
    sas.fit(NUMERIC, *frames, progress=True)
    assert "Debiasing (pass" in capsys.readouterr().err


def test_ctrl_c_is_not_swallowed(frames):
    def interrupted(values):
        if len(values) > 500:
            raise KeyboardInterrupt
        return values

    with pytest.raises(KeyboardInterrupt):
        sas.fit("y ~ interrupted(a) | s", *frames, progress=True)


def test_no_global_state_changes():
    code = """
import random, warnings, matplotlib, numpy
def state():
    seeds = random.getstate(), numpy.random.get_state()[1].tolist()
    return list(warnings.filters), seeds, numpy.geterr(), dict(matplotlib.rcParams)
matplotlib.use("Agg")
before = state()
import sas_glm as sas
data = sas.simulate(n_labeled=100, n_total=500, p=3, q=1)
res = sas.fit(data.formula, data.labeled, data.unlabeled)
res.summary(), res.tidy(adjust="max-z"), res.plot_coefficients(), res.wald_test_terms()
print([a == b for a, b in zip(before, state())])
"""
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == "[True, True, True, True]"


def test_slow_libraries_wait_until_they_are_needed():
    code = "import sys, sas_glm; print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert {"sas_glm", "statsmodels", "sklearn", "matplotlib", "glmnet"} & set(printed.split()) == {
        "sas_glm"
    }


def test_the_bundled_data():
    rows = sas.datasets.load_nhanes()
    assert (rows["high_hba1c"] == (rows["hba1c"] >= 6.5)).all()
    assert rows["age"].min() == 20
    assert rows["bmi"].corr(rows["reported_bmi"]) > 0.9
