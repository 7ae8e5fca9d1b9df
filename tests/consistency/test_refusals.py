"""The options that do not go together. Each is refused, and the manual's table lists it."""

import io
import re
from pathlib import Path

import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import sas_glm as sas

from .options import OPTIONS
from .outputs import OUTPUTS
from .study import as_cox, make_study, switched_on

MANUAL = Path(__file__).parents[2] / "docs" / "options.md"


def fit_with(**keywords):
    return lambda study: study.with_keywords(**keywords).fit


def impute_after_loading(study):
    study.fit.save(file := io.BytesIO())
    return sas.load(io.BytesIO(file.getvalue())).impute(study.new)


def refused_outputs(*names):
    return [
        ([level], OUTPUTS[name].compute, message)
        for name in names
        for level, message in OUTPUTS[name].refused.items()
    ]


def cox_with(**keywords):
    return lambda study: as_cox(study).with_keywords(**keywords).fit


CLASSIFIER = fit_with(imputer=LogisticRegression())
# By the first cell of the manual's row: the levels to use, the call, and its error.
REFUSALS = {
    "`folds`": [(["given"], fit_with(n_repeats=2), "folds fixes the split")],
    "`Surv()`": [
        (["censored"], fit_with(family=name), "needs a binary family")
        for name in ("gaussian", "poisson")
    ],
    '`family="cox"`': [
        (["censored"], cox_with(horizon=5), "takes no horizon"),
        (["by-site"], cox_with(), "takes no censoring_strata"),
        (["censored", "learner"], cox_with(), "takes no scikit-learn imputer"),
        (["censored"], cox_with(lambda_risk=0.1), "takes no lambda_risk"),
        (["censored", "sparse"], cox_with(), "takes no lambda_direction"),
    ],
    "Absolute risks and accuracy": [(["censored", "subgroups"], cox_with(), "horizon=5")],
    '`cov_type="cautious"`': [
        (["cautious", name], fit_with(), "one missed case") for name in ("gaussian", "poisson")
    ],
    "`plan_study`": refused_outputs("first_plans", "first_waves"),
    "Thresholds, ROC curves and net benefit": [
        *refused_outputs("model_thresholds"),
        (["gaussian"], lambda study: study.fit.evaluate().plot_roc(), "needs a binary"),
        (["poisson"], lambda study: study.fit.evaluate().plot_net_benefit(), "needs a binary"),
    ],
    "`exponentiate=True`": [
        ([name], lambda study: study.fit.tidy(exponentiate=True), "has no meaning")
        for name in ("gaussian", "probit")
    ],
    "A classifier as the imputer": [
        ([name, "tuned"], CLASSIFIER, "is a classifier")
        for name in ("censored", "gaussian", "poisson")
    ],
    "An imputer that takes no weights": [
        ([name, "tuned"], fit_with(imputer=KNeighborsRegressor()), "with the sample weights")
        for name in ("weighted", "stratified")
    ],
    "A scikit-learn imputer": [(["fixed"], CLASSIFIER, "lambda_imputation has no meaning")],
    "`impute` and `select_labels`": [
        ([], lambda study: study.supervised.impute(study.new), "labeled rows alone"),
        ([], lambda study: study.supervised.select_labels(*study.frames, 9), "rows alone"),
        (["learner"], impute_after_loading, "a file cannot hold its imputer"),
    ],
    '`interval="population"`, `select_labels` and `terms="prevalence"`': refused_outputs(
        "population_intervals"
    ),
    "`plan_labels` and `select_labels`": refused_outputs(
        "plans", "waves", "prevalence_plans", "prevalence_waves"
    ),
    "Reviewed covariates": [
        (["exposure", "learner"], fit_with(), "no scikit-learn imputer"),
        (["outcome+number", "sparse"], fit_with(), "needs the exact direction"),
    ],
    "Reviewed covariates, with an outcome that everyone has": [
        (["exposure", "cautious"], fit_with(), "every row has the outcome"),
        *refused_outputs("imputations"),
    ],
    "`res.evaluate(by=)`": refused_outputs("subgroup_accuracy"),
}
ALL = [refusal for refusals in REFUSALS.values() for refusal in refusals]


@pytest.mark.parametrize(("levels", "call", "message"), ALL)
def test_it_is_refused(levels, call, message):
    case = {
        name: next((level for level in levels if level in known), next(iter(known)))
        for name, known in OPTIONS.items()
    }
    with switched_on(study := make_study(case)), pytest.raises(sas.SASError, match=message):
        call(study)


def test_the_manual_lists_them_all():
    table = MANUAL.read_text().partition("## Which options go together")[2].partition("\n## ")[0]
    assert re.findall(r"^\| (.+?) \|", table, re.MULTILINE)[2:] == list(REFUSALS)
    listed = {call for _, call, _ in ALL}
    assert all(output.compute in listed for output in OUTPUTS.values() if output.refused)
