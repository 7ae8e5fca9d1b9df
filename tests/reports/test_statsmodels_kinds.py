"""Each kind of statsmodels result that a table takes is read by name, and the rest are refused."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.discrete import conditional_models, truncated_model
from statsmodels.imputation import bayes_mi, mice
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import sas_glm as sas
from sas_glm._families.scales import KINDS

from .test_regression_table import ROWS, cell, ratios

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 2))
ETA = X @ [0.3, -0.6]
TABLE = pd.DataFrame(X, columns=["x", "z"]).assign(
    y=rng.binomial(1, 1 / (1 + np.exp(-ETA))),
    count=rng.negative_binomial(2, 1 / (1 + np.exp(ETA))) * (rng.random(300) < 0.8),
    time=rng.exponential(np.exp(ETA)),
    grade=np.digitize(ETA + rng.logistic(size=300), [-1, 1]),
    share=rng.beta(3 * np.exp(ETA), 3),
)
GROUPS = {"groups": np.arange(300) // 4}
BINOMIAL, LOG = sm.families.Binomial, sm.families.links.Log()
COUNT_PART = "Rate ratio of the count part"

# The class, its outcome and keywords, and the ratio that it gives.
MODELS = [
    *((kind, "time", {}, None) for kind in (sm.OLS, sm.WLS, sm.GLS, sm.GLSAR, sm.RLM, sm.QuantReg)),
    (sm.MixedLM, "time", {"groups": TABLE["grade"].to_numpy()}, None),
    (sm.GLM, "y", {"family": BINOMIAL()}, "Odds ratio"),
    (sm.GLM, "time", {"family": sm.families.Gamma(LOG)}, "Ratio of means"),
    (sm.GLM, "count", {"family": sm.families.NegativeBinomial(alpha=1)}, "Rate ratio"),
    (sm.GEE, "y", GROUPS | {"family": BINOMIAL()}, "Odds ratio"),
    (OrderedModel, "grade", {"distr": "logit"}, "Odds ratio"),
    (OrderedModel, "grade", {"distr": "probit"}, None),
    (BetaModel, "share", {}, None),
    (sm.Logit, "y", {}, "Odds ratio"),
    (sm.Probit, "y", {}, None),
    (conditional_models.ConditionalLogit, "y", GROUPS, "Odds ratio"),
    (conditional_models.ConditionalPoisson, "count", GROUPS, "Rate ratio"),
    (sm.Poisson, "count", {}, "Rate ratio"),
    (sm.GeneralizedPoisson, "count", {}, "Rate ratio"),
    (sm.NegativeBinomial, "count", {}, "Rate ratio"),
    (sm.NegativeBinomialP, "count", {}, "Rate ratio"),
    (truncated_model.TruncatedLFPoisson, "count", {}, COUNT_PART),
    (truncated_model.TruncatedLFNegativeBinomialP, "count", {}, COUNT_PART),
    (sm.ZeroInflatedPoisson, "count", {}, COUNT_PART),
    (sm.ZeroInflatedNegativeBinomialP, "count", {}, COUNT_PART),
    (sm.ZeroInflatedGeneralizedPoisson, "count", {}, COUNT_PART),
    (sm.PHReg, "time", {}, "Hazard ratio"),
]
NO_INTERCEPT = "OrderedModel", "ConditionalLogit", "ConditionalPoisson", "PHReg"


def fitted(kind, outcome, keywords, form):
    has_intercept = kind.__name__ not in NO_INTERCEPT
    x = sm.add_constant(TABLE[["x", "z"]]) if has_intercept else TABLE[["x", "z"]]
    with warnings.catch_warnings(record=True):  # statsmodels' own, on convergence.
        if form == "formula":
            terms = "0 + x + z" if "Conditional" in kind.__name__ else "x + z"
            model = kind.from_formula(f"{outcome} ~ {terms}", data=TABLE, **keywords)
        elif form == "frame":
            model = kind(TABLE[outcome], x, **keywords)
        else:
            model = kind(TABLE[outcome].to_numpy(), x.to_numpy(), **keywords)
        return model.fit()


def texts(numbers):
    return [f"{estimate:.4f} ({lower:.4f} to {upper:.4f})" for estimate, lower, upper in numbers]


def table_or_error(fit):
    try:
        return list(sas.regression_table(fit, digits=4).iloc[:, 0])
    except sas.SASError as error:
        return str(error).split()[0]


def test_every_kind_that_is_listed_is_tested():
    assert {kind.__name__ for kind, *_ in MODELS} == KINDS.keys()


@pytest.mark.parametrize("form", ["formula", "frame", "array"])
@pytest.mark.parametrize(("kind", "outcome", "keywords", "ratio"), MODELS)
def test_each_kind_gives_its_own_slopes_with_or_without_its_data(
    kind, outcome, keywords, ratio, form
):
    fit = fitted(kind, outcome, keywords, form)
    # Its slopes come after a model of extra zeros, and before any other parameter.
    first = (kind.__name__ not in NO_INTERCEPT) + ("ZeroInflated" in kind.__name__)
    numbers = np.column_stack([fit.params, fit.conf_int()])[first : first + 2]
    table = sas.regression_table(fit, digits=4)
    assert list(table.index.unique(0)) == (["x1", "x2"] if form == "array" else ["x", "z"])
    assert list(table.iloc[:, 0]) == texts(numbers)
    if ratio is None:
        with pytest.raises(sas.SASError, match="no meaning"):
            ratios(fit)
    else:
        assert list(ratios(fit, digits=4)[f"{ratio} (95% CI)"]) == texts(np.exp(numbers))
    # What remove_data() leaves depends on what the fit has been asked for.
    for emptied in (fit, fitted(kind, outcome, keywords, form)):
        with suppress(AttributeError, RecursionError):  # For some kinds it fails half way.
            emptied.remove_data()
        assert table_or_error(emptied) in (texts(numbers), "remove_data()")


def test_a_log_binomial_model_gives_risk_ratios():
    with warnings.catch_warnings(record=True):
        fit = smf.glm("y ~ sex", ROWS, family=BINOMIAL(LOG)).fit()
    assert list(ratios(fit)["Risk ratio (95% CI)"]) == ["Reference", cell(fit, "sex[T.m]")]


def test_multiple_imputation_gives_the_pooled_interval():
    rows = TABLE[["y", "x", "z"]].astype(float).assign(x=TABLE["x"].mask(TABLE.index % 4 == 0))
    keywords = {"family": BINOMIAL()}
    chained = mice.MICE("y ~ x + z", sm.GLM, mice.MICEData(rows), init_kwds=keywords).fit(2, 3)
    imputer = bayes_mi.BayesGaussMI(rows.copy())
    normal = bayes_mi.MI(
        imputer, sm.GLM, None, lambda table: {"data": table, **keywords}, "y ~ x + z"
    )
    for fit in (chained, normal.fit()):
        table = ratios(fit)["Odds ratio (95% CI)"]
        assert table.to_dict() == {("x", ""): cell(fit, 1), ("z", ""): cell(fit, 2)}


def test_a_column_may_be_named_like_a_dispersion():
    fit = smf.negativebinomial("count ~ alpha", TABLE.assign(alpha=TABLE["z"])).fit(disp=False)
    expected = texts(np.column_stack([fit.params, fit.conf_int()])[1:2])
    assert list(sas.regression_table(fit, digits=4).iloc[:, 0]) == expected


@pytest.mark.parametrize(
    "make",
    [
        lambda: smf.glm("y ~ x + z", TABLE, family=BINOMIAL()).fit_constrained("x = 0"),
        lambda: smf.glm("y ~ x + z", TABLE).fit_constrained("x + Intercept = 1, x - Intercept = 0"),
        lambda: smf.ols("time ~ x + z", TABLE).fit_regularized(alpha=[0, 9, 0], refit=True),
    ],
)
def test_a_coefficient_that_was_not_estimated_has_no_interval(make):
    with pytest.warns(sas.SASWarning, match="fixed or dropped.*shown: x\\."):
        x, z = sas.regression_table(make()).iloc[:, 0]
    assert x == "Not estimable"
    assert " to " in z


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: sm.tsa.SARIMAX(TABLE["time"], TABLE[["x"]], trend="c"),
            "SARIMAX.*not checked.*OLS, WLS",
        ),
        (
            lambda: truncated_model.HurdleCountModel.from_formula("count ~ x", TABLE),
            "several coeff",
        ),
        (lambda: smf.nominal_gee("grade ~ x", GROUPS["groups"], TABLE), "several coefficients"),
        (
            lambda: sm.OLS(TABLE["y"], TABLE[["x", "z"]].set_axis(["x", "x"], axis=1)),
            "do not tell apart",
        ),
    ],
)
def test_other_kinds_are_refused(make, message):
    with warnings.catch_warnings(record=True):
        fit = make().fit()
    with pytest.raises(sas.SASError, match=message):
        sas.regression_table(fit)
