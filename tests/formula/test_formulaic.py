"""Formulas give formulaic's own columns, names and values."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import FIXED, MIXED, NUMERIC, assert_same, cohort, quietly

CUT = -0.5


def squash(values):
    return np.tanh(values)


@pytest.mark.parametrize(
    "covariates",
    [
        "a * site + b",
        "site:b + c",
        "site:C(flag.astype(int)) + a",
        "(a + b + site)**2 - a:b",
        "site / b",
        "C(site, contr.sum) + C(c.astype(int), contr.helmert)",
        "C(site, contr.treatment('west')) + C(flag > 0, Sum):b",
        "C(site, levels=['west', 'east', 'north'])",
        "bs(a, df=5) + poly(b, 2):site",
        "cr(a, df=3, constraints='center') + center(b) + scale(c)",
        "np.log1p(c) + I(b**2) + {a / 10} + squash(b) + I(b > CUT)",
        "1 + `a` + Q('b')",
    ],
)
def test_the_design_is_formulaics(frames, covariates):
    rows = pd.concat(frames, ignore_index=True)
    res = sas.fit(f"y ~ {covariates} | s", *frames, **FIXED)
    x = formulaic.model_matrix(covariates, rows, context={"squash": squash, "CUT": CUT})
    assert list(res.params.index) == list(x.columns)
    # The same numbers under plain names give the same fit, and the same predictions.
    plain = pd.DataFrame(np.asarray(x, dtype=float)[:, 1:]).add_prefix("x").join(rows[["y", "s"]])
    expected = sas.fit("y ~ . | s", plain, **FIXED)
    assert_same(res, expected, names=False)
    np.testing.assert_allclose(
        res.predict(rows[-2:].drop(columns=["y", "s"])), expected.predict(plain[-2:])
    )


def test_dot_leaves_out_every_column_with_another_role(frames, clean):
    frames = [f.assign(prob=1 / 6) for f in frames]
    options = {"folds": "fold", "label_prob": "prob"}
    for formula in ("y ~ . | s + np.exp(t)", "I(y == 1) ~ . | s * t"):
        assert list(sas.fit(formula, *frames, **options).params.index) == list(clean.params.index)
    right = sas.fit("y ~ a + b + c + site + flag | .", *frames, **options)
    assert list(right.imputation_params.index[-3:]) == ["flag", "t", "s"]
    alone = sas.fit_supervised("y ~ . - prob - site | s + t", frames[0], folds="fold")
    assert list(alone.params.index) == ["Intercept", "a", "b", "c", "flag"]


def test_dot_takes_part_in_products(frames):
    frames = [f.drop(columns=["site", "fold", "flag", "c"]) for f in frames]
    assert_same(sas.fit("y ~ (.)**2 | s + t", *frames), sas.fit("y ~ a * b | s + t", *frames))


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        (
            ["a.1", "b b", "çé", "si|te", "fl~ag"],
            "y ~ a.1 + `b b` + çé + `si|te` + `fl~ag` | s + t",
        ),
        (
            ["a.x", "b b", "class", "si|te", "1"],
            "y ~ I(a.x) + I(`b b`) + I(`class`) + C(`si|te`) + `1` | s + t",
        ),
        (["I", "np", "log", "C", "Q"], "y ~ I(I) + np.positive(np) + log + C(C) + Q | s + t"),
    ],
)
def test_awkward_column_names(frames, clean, names, formula):
    renamed = dict(zip(["a", "b", "c", "site", "flag"], names, strict=True))
    frames = [f.rename(columns=renamed).drop(columns="fold") for f in frames]
    assert_same(sas.fit(formula, *frames), clean, names=False)
    assert_same(sas.fit("y ~ . | s + t", *frames), clean, names=False)


def test_a_formula_of_5000_terms():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(80, 5000))).add_prefix("s")
    rows = rows.assign(x=rng.normal(size=80), y=(rows["s7"] > 0).astype(int))
    res = quietly(
        sas.fit, f"y ~ x | {' + '.join(rows.columns[:5000])}", rows[:50], rows[50:], n_folds=3
    )
    assert len(res.imputation_params) == 5002
    assert res.imputation_params.iloc[2:].abs().idxmax() == "s7"


def test_local_functions_work_and_constants_are_frozen(frames):
    knots = np.array([45.0, 55.0])

    def clip(values):
        values[values < 0] = 0
        return values

    before = frames[0].copy()
    res = sas.fit("y ~ bs(a, knots=knots) + clip(b) | s", *frames)
    expected = res.predict(frames[0])
    knots[:] = 50
    pd.testing.assert_series_equal(res.predict(frames[0]), expected)
    pd.testing.assert_frame_equal(frames[0], before)


def test_one_covariate_and_none(frames):
    assert list(sas.fit("y ~ a | s", *frames).params.index) == ["Intercept", "a"]
    labeled, unlabeled = cohort("gaussian")
    res = sas.fit("y ~ 1 | s", labeled, unlabeled, family="gaussian")
    slope = np.polyfit(labeled["s"], labeled["y"], 1)[0]
    regression = labeled["y"].mean() + slope * (
        pd.concat([labeled, unlabeled])["s"].mean() - labeled["s"].mean()
    )
    assert abs(res.params["Intercept"] - regression) < 0.2 * res.bse["Intercept"]


def test_a_surrogate_may_vary_with_a_covariate(frames):
    res = sas.fit("y ~ a + site | s + s:site", *frames)
    assert list(res.imputation_params.index[4:]) == ["s", "s:site[T.north]", "s:site[T.west]"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + b", "no '|'.*fit_supervised"),
        ("y ~ a | s | t", r"1 '~' and 2 '\|'"),
        ("a + b | s", "0 '~'"),
        ("y ~ a |", "lacks a term where its surrogates"),
        ("y ~ | s", "lacks a term where its covariates"),
        ("y ~ a | 1", "names no surrogates"),
        ("y + b ~ a | s", "one outcome"),
        ("y ~ a + s | s", "'s' is on both sides"),
        ("y ~ a + np.exp(s) | s", "'s' is on both sides"),
        ("y ~ a + y | s", "outcome 'y' is also among the predictors"),
        ("y ~ a | s + I(y > 0)", "outcome 'y' is also among the predictors"),
        ("y ~ a - 1 | s", "must have an intercept"),
        ("y ~ 0 + a | s", "must have an intercept"),
        ("y ~ -1 + a | s", "must have an intercept"),
        ("y ~ (a + b - 1) | s", "must have an intercept"),
        ("y ~ (0 + site) | s", "must have an intercept"),
        ("y ~ I(a ^ 2) | s", r"write a power as x\*\*2"),
        ("y ~ I(a & flag) | s", "need True/False or 0/1"),
        ("y ~ C(site, levels=3) | s", "levels must be a list"),
        ("y ~ . | .", "not for both"),
        ("y ~ sitte | s", "labeled_df has no column 'sitte'. Did you mean 'site'"),
        ("y ~ np.exp(Flag) | s", "no column 'Flag'. Did you mean 'flag'"),
        ("y ~ . - sitte | s", "no column 'sitte'"),
        ("y ~ np.logg(a) | s", r"np.logg\(\), which is not defined. Did you mean 'np.log'"),
        ("y ~ a b | s", "cannot be read"),
        ("y ~ I(a +) | s", "cannot be read"),
        ("y ~ np.log(a | s", "cannot be read"),
        ("y ~ a + 2 | s", "The constant 2 cannot be a term"),
        ("y ~ (a + b)**0.5 | s", "must be a positive integer"),
        ("y ~ 2:a | s", "multiplies by a number"),
        ("y ~ I(a - a.mean()) | s", "depends on which other rows"),
        ("y ~ pd.qcut(a, 3) | s", "depends on which other rows"),
        ("y ~ I(a.sum()) | s", "one value for each row"),
        ("y ~ np.log(c) | s", "infinite or undefined in labeled_df, for example where c = 0"),
        ("y ~ np.sqrt(site) | s", r"np.sqrt\(site\) cannot be evaluated on labeled_df"),
        ("y ~ C(site, levels=['east', 'west']) | s", "does not list the level 'north'"),
        ("y ~ C(site, contr.treatment('south')) | s", "cannot be coded"),
        (None, "formula must be a string"),
    ],
)
def test_bad_formulas(frames, formula, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(formula, *frames)


def test_unpenalized_takes_terms_and_columns(frames):
    heavy = {"lambda_imputation": 1, "lambda_risk": 1}
    res = sas.fit(
        f"{MIXED.replace('|', '+ a:b |')}", *frames, unpenalized=["site", "b : a"], **heavy
    )
    assert list(res.params_penalized.loc[lambda b: b != 0].index[1:]) == [
        "site[T.north]",
        "site[T.west]",
        "a:b",
    ]
    with pytest.raises(sas.SASError, match=r"'aa' is not a term of the model. Did you mean 'a'"):
        sas.fit(NUMERIC, *frames, unpenalized="aa")


@pytest.mark.parametrize("name", ["gpt-4o", "il-6", "il-1", "a/b ratio", "pre-op", "kg/m2"])
@pytest.mark.parametrize("formula", ["y ~ a + {} | s", "y ~ a | s + {}", "y ~ a | np.exp({})"])
def test_a_name_that_lacks_its_backticks_gets_a_hint(frames, name, formula):
    frames = [rows.rename(columns={"t": name}) for rows in frames]
    with pytest.raises(sas.SASError, match=f"put backticks around it: `{name}`"):
        sas.fit(formula.format(name), *frames)
    with pytest.raises(sas.SASError, match=r"Did you mean 'site'\?$"):
        sas.fit(formula.format(f"`{name}`") + " + sitte", *frames)


def test_a_column_named_like_a_product_does_not_stop_the_product(frames):
    res = sas.fit("y ~ a*b | s", *(rows.assign(**{"a*b": 1}) for rows in frames), **FIXED)
    assert list(res.params.index) == ["Intercept", "a", "b", "a:b"]
