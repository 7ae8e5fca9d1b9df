"""The manuscript's table: its numbers against other sources, its rows, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf

import sas_glm as sas

from ..helpers import cohort, quietly

ROWS = cohort(n=600)[0].assign(
    old=lambda rows: rows["a"] > 55,
    sex=lambda rows: np.where(rows["flag"] == 1, "m", "f"),
    time=lambda rows: np.exp(rows["t"]),
    **{"heart rate": lambda rows: 70 + rows["s"]},
)


def ours(terms, rows=ROWS, **options):
    return sas.fit_supervised(f"y ~ {terms}", rows, **options)


def theirs(terms, rows=ROWS):
    return smf.logit(f"y ~ {terms}", rows).fit(disp=False)


def ratios(fits, **options):
    return sas.regression_table(fits, exponentiate=True, **options)


def cell(fit, name, z=1.959964, scale=np.exp, digits=2):
    estimate, lower, upper = scale(fit.params[name] + z * fit.bse[name] * np.array([0, -1, 1]))
    return f"{estimate:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"


def with_interval(estimate, margin):
    """A least-squares fit whose one coefficient has this estimate and 95% margin."""
    noise = np.tile([1.0, 1, -1, -1], 250)
    x = pd.DataFrame({"x": np.tile([1.0, -1], 500)})
    y = estimate * x["x"] + noise * margin * np.sqrt(999) / 1.959964
    return sm.OLS(y, x).fit(use_t=False)


def test_a_two_by_two_table_gives_woolfs_interval():
    rows = pd.DataFrame({"y": [1, 0, 1, 0], "group": ["b", "b", "a", "a"]})
    table = ratios(theirs("group", rows.loc[rows.index.repeat([30, 70, 10, 90])]))
    # 30·90 / (70·10), and its logarithm ± 1.96 √(1/30 + 1/70 + 1/10 + 1/90).
    assert table.to_dict() == {
        "Odds ratio (95% CI)": {("group", "a"): "Reference", ("group", "b"): "3.86 (1.77 to 8.42)"}
    }


def test_fits_stand_side_by_side_and_a_list_shares_a_column(clean):
    by_b, by_site, naive = ours("b"), ours("site"), theirs("site + b")
    table = ratios({"Crude": [by_b, by_site], "Adjusted": clean, "Naive": naive})
    assert list(table.columns) == ["Crude", "Adjusted", "Naive"]
    assert table.index.names[0] == "Odds ratio (95% CI)"
    assert list(table.index.unique(0)) == ["b", "site", "a", "c", "flag"]
    assert list(table.loc[("b", "")]) == [cell(fit, "b") for fit in (by_b, clean, naive)]
    west = [cell(fit, "site[T.west]") for fit in (by_site, clean, naive)]
    assert list(table.loc[("site", "west")]) == west
    assert list(table.loc[("site", "east")]) == ["Reference"] * 3
    assert list(table.loc[("c", "")]) == ["", cell(clean, "c"), ""]


def test_alpha_digits_and_the_coefficients_own_scale(clean):
    table = sas.regression_table(clean, alpha=0.1, digits=3, terms="b")
    expected = cell(clean, "b", 1.644854, np.asarray, 3)
    assert table.to_dict() == {"Coefficient, log odds (90% CI)": {("b", ""): expected}}


def test_a_loaded_or_pickled_model_gives_the_same_table(clean, tmp_path):
    clean.save(tmp_path / "model.sasglm")
    naive = theirs("b + site")
    again = {"A": sas.load(tmp_path / "model.sasglm"), "B": pickle.loads(pickle.dumps(naive))}
    assert ratios(again).equals(ratios({"A": clean, "B": naive}))


@pytest.mark.parametrize(
    ("terms", "rows"),
    [
        ("C(c)", [("c", level) for level in "01234"]),
        ("old", [("old", "")]),
        ("C(old)", [("old", "")]),
        ("I(a > 50)", [("a > 50", "")]),
        ("I(a / 10)", [("a (per 10)", "")]),
        ("np.log(a)", [("log(a)", "")]),
        ("bs(a, df=3)", [("a (spline)", f"basis {j}") for j in (1, 2, 3)]),
        ("pd.cut(a, [0, 50, 99])", [("a", "(0, 50]"), ("a", "(50, 99]")]),
        ("C(site, Sum)", [("site (sum contrasts)", "east"), ("site (sum contrasts)", "north")]),
        ("b:sex", [("b × sex", "f"), ("b × sex", "m")]),
        ("b + b:sex", [("b", ""), ("b × sex", "m vs f")]),
        ("b + b:old", [("b", ""), ("b × old", "")]),
    ],
)
@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_every_library_gives_a_term_the_same_plain_rows(terms, rows, engine, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    table = ratios({"ours": ours(terms), "theirs": theirs(terms)})
    assert list(table.index) == rows
    assert (table != "").all(axis=None)


@pytest.mark.parametrize("fit_with", [ours, theirs])
def test_each_cell_of_an_interaction_is_its_own_coefficient(fit_with):
    one, other = fit_with("site * C(c)"), fit_with("C(c) * site")
    table = ratios({"one": one, "other": other}).loc["site × c"]
    assert len(table) == 8
    assert list(table.loc["north vs east × 3 vs 0"]) == [
        cell(one, one.params.filter(regex=r"north.*T\.3").index.item()),
        cell(other, other.params.filter(regex=r"T\.3.*north").index.item()),
    ]


def test_levels_keep_their_order_and_each_fit_its_reference():
    order = ["west", "east", "north"]
    rows = ROWS.assign(site=pd.Categorical(ROWS["site"], order, ordered=True))
    fewer = ours("site", rows[rows["site"] != "east"])
    moved = theirs("C(site, Treatment('north'))", rows)
    table = ratios({"fewer": fewer, "moved": moved}).loc["site"]
    assert list(table.index) == order
    assert list(table["fewer"]) == ["Reference", "", cell(fewer, "site[T.north]")]
    assert list(table["moved"]) == [*(cell(moved, n) for n in moved.params.index[1:]), "Reference"]


def test_labels_name_columns_inside_terms_and_whole_terms():
    terms = "I(a / 10) + np.log(time) + C(site) + I(b**2) + b * c + {}"
    fits = {"A": ours(terms.format("`heart rate`")), "B": theirs(terms.format("Q('heart rate')"))}
    labels = {"a": "Age", "time": "Days", "site": "Site", "I(b**2)": "Square", "b:c": "Both"}
    labels["heart rate"] = "Pulse"
    expected = ["Age (per 10)", "log(Days)", "Site", "Square", "b", "c", "Pulse", "Both"]
    assert list(ratios(fits, labels=labels).index.unique(0)) == expected
    with pytest.warns(sas.SASWarning, match="labels has 'sitte'.*Did you mean 'site'"):
        ratios(fits, labels={"sitte": "Site"})


@pytest.mark.parametrize("fit_with", [ours, theirs])
def test_labels_rename_levels_wherever_they_are_shown(fit_with):
    labels = {("site", "east"): "E", ("site", "west"): "W", "site": "Site", ("c", 1.0): "One"}
    table = ratios(fit := fit_with("site * b + C(c)"), labels=labels)
    assert list(table.loc["Site"].index) == ["E", "north", "W"]
    assert list(table.loc["Site × b"].index) == ["north vs E", "W vs E"]
    assert table.loc[("c", "One")].item() == cell(fit, fit.params.filter(like="(c)[T.1").index[0])
    labels = {("site", "east"): "E", ("a", pd.Interval(0, 50)): "Young"}
    table = ratios(fit_with("C(site, Sum) + pd.cut(a, [0, 50, 99])"), labels=labels)
    assert list(table.index.get_level_values(1)) == ["E", "north", "Young", "(50, 99]"]
    with pytest.warns(sas.SASWarning, match=r"'eastt'\), which no fit.*Did you mean.*'east'"):
        ratios(fit, labels={("site", "eastt"): "E"})


@pytest.mark.parametrize("fit_with", [ours, theirs])
@pytest.mark.parametrize("column", ["flag", "I(flag == 1)"])
def test_a_column_of_0_and_1_lines_up_with_a_factor_or_is_refused(fit_with, column):
    rows = ROWS.assign(told=pd.Categorical(np.where(ROWS["flag"], "Yes", "No"), ["Yes", "No"]))
    coded, told, sex = fit_with(f"{column} + b"), theirs("told", rows), theirs("sex")
    expected = cell(coded, coded.params.filter(like="flag").index.item())
    table = ratios({"A": coded, "B": told}, labels={column: "told"}).loc["told", "A"]
    assert table.to_dict() == {"No": "Reference", "Yes": expected}
    fits, labels = {"A": coded, "B": sex}, {column: "sex"}
    with pytest.raises(sas.SASError, match="is 0 or 1, and would be shown under 'sex'"):
        ratios(fits, labels=labels)
    assert len(ratios(fits, labels=labels, terms="b")) == 1
    table = ratios(fits, labels=labels | {(column, 0): "f", (column, True): "m"}).loc["sex", "A"]
    assert table.to_dict() == {"f": "Reference", "m": expected}


@pytest.mark.parametrize("fit_with", [ours, theirs])
def test_other_numbers_stay_on_the_heading_of_a_factor(fit_with):
    table = ratios({"Trend": fit_with("c"), "Levels": fit_with("C(c)")})
    assert list(table.loc["c"].index) == ["", *"01234"]
    with pytest.warns(sas.SASWarning, match="which no fit has"):
        assert len(ratios(fit_with("c"), labels={("c", 1): "One"})) == 1


def test_a_model_for_counts_gives_risk_ratios_of_a_yes_or_no(tmp_path):
    rows = ROWS.assign(years=np.exp(ROWS["t"] / 5), count=ROWS["y"] * (1 + ROWS["flag"]))
    ours("b", rows, family="poisson").save(tmp_path / "model.sasglm")
    risks, family = sas.load(tmp_path / "model.sasglm"), sm.families.Poisson()
    for fit, words in [
        (risks, "Risk"),
        (smf.glm("y ~ b", rows, family=family).fit(cov_type="HC1"), "Risk"),
        (smf.gee("y ~ b", rows.index // 2, rows, family=family).fit(), "Risk"),
        (ours("b + offset(np.log(years))", rows, family="poisson"), "Rate"),
        (sas.fit_supervised("count ~ b", rows, family="poisson"), "Rate"),
        (smf.poisson("y ~ b", rows, exposure=rows["years"]).fit(disp=False), "Rate"),
        (smf.glm("y ~ b", rows, family=family, offset=rows["t"] / 5).fit(), "Rate"),
        (smf.gee("y ~ b", rows.index // 2, rows, family=family, exposure="years").fit(), "Rate"),
    ]:
        assert list(ratios(fit)) == [f"{words} ratio (95% CI)"]
    assert risks.plot_coefficients(exponentiate=True).get_xlabel().startswith("Risk ratio")


def test_terms_choose_and_order_the_rows_of_any_fit(clean):
    fits = {"A": clean, "B": theirs("C(site) + sex")}
    table = ratios(fits, terms=["sex", "site[T.west]", "Intercept"])
    levels = [("sex", "f"), ("sex", "m"), ("site", "east"), ("site", "west"), ("Intercept", "")]
    assert list(table.index) == levels
    assert table.loc[("site", "west"), "B"] == cell(fits["B"], "C(site)[T.west]")
    assert table.loc[("Intercept", ""), "A"] == cell(clean, "Intercept")


def test_fits_that_share_a_column_cannot_share_a_term_that_is_shown():
    fits = [ours("b + a"), ours("c + a")]
    with pytest.raises(sas.SASError, match="share a column have 'a'"):
        ratios(fits)
    table = ratios(fits, terms=["b", "c"])
    assert list(table.iloc[:, 0]) == [cell(fits[0], "b"), cell(fits[1], "c")]


def test_least_squares_keeps_its_t_interval():
    fit = smf.ols("a ~ b", ROWS[:7]).fit()
    assert sas.regression_table(fit).iloc[0, 0] == cell(fit, "b", 2.570582, np.asarray)


def test_fits_to_arrays_line_up_through_their_labels():
    named, x = theirs("b + c"), sm.add_constant(ROWS[["b", "c"]])
    fits = {
        "frame": sm.Logit(ROWS["y"], x).fit(),
        "array": sm.Logit(ROWS["y"].values, x.values).fit(),
    }
    table = ratios(fits, labels={"x1": "b", "x2": "c"})
    assert table.values.tolist() == [[cell(named, "b")] * 2, [cell(named, "c")] * 2]


def test_ratios_of_different_kinds_are_named():
    cox = smf.phreg("time ~ sex + b", ROWS, status=ROWS["y"]).fit()
    with pytest.warns(sas.SASWarning, match="different measures.*Odds ratio, Hazard ratio"):
        table = ratios({"Ever": ours("b"), "When": cox})
    assert list(table.columns) == ["Ever, odds ratio", "When, hazard ratio"]
    assert table.index.names[0] == "Ratio (95% CI)"
    assert table.loc[("b", ""), "When, hazard ratio"] == cell(cox, 1)
    assert table.loc[("sex", "m"), "When, hazard ratio"] == cell(cox, 0)


@pytest.mark.filterwarnings("ignore:.*rank.deficient")
def test_what_is_not_estimable_has_no_number():
    rows = ROWS.assign(twin=2 * ROWS["a"], sex=pd.Categorical(ROWS["sex"], ["f", "m", "x"]))
    naive = smf.glm("y ~ a + twin + sex", rows, family=sm.families.Binomial()).fit()
    with pytest.warns(sas.SASWarning, match="arbitrary") as caught:
        table = ratios({"A": quietly(ours, "a + twin", rows), "B": naive})
    named = {str(warning.message).partition("not shown: ")[2] for warning in caught}
    assert named == {"a.", "sex[T.x], a, twin."}
    assert list(table.loc[("twin", "")]) == list(table.loc[("a", "")]) == ["Not estimable"] * 2
    assert table.loc[("sex", "x"), "B"] == "Not estimable"
    assert table.loc[("sex", "m"), "B"] == cell(naive, "sex[T.m]")


@pytest.mark.parametrize(
    ("estimate", "margin", "expected"),
    [
        (-0.5, 0.25, "-0.50 (-0.75 to -0.25)"),
        (-0.001, 0.5, "0.00 (-0.50 to 0.50)"),
        (0.0003, 0.0001, "0.0003 (0.0002 to 0.0004)"),
        (0.004, 0.003, "0.004 (0.001 to 0.007)"),
        (2.502, 0.001, "2.502 (2.501 to 2.503)"),
    ],
)
def test_a_cell_gets_the_decimals_that_it_needs(estimate, margin, expected):
    assert sas.regression_table(with_interval(estimate, margin)).iloc[0, 0] == expected


def test_ratios_near_one_and_far_from_it_stay_readable():
    fit = theirs("I(100 * a) + I(b / 40)")
    near, far = ratios(fit).iloc[:, 0]
    assert near == cell(fit, "I(100 * a)", digits=4)
    assert far.startswith(f"{np.exp(fit.params['I(b / 40)']):.2g} (")
    assert "e-" in far


def test_a_fit_without_its_data_needs_its_names():
    kept, lost = theirs("b"), sm.Logit(ROWS["y"], ROWS[["b"]]).fit()
    expected = cell(kept, "b")
    for fit in (kept, lost):
        fit.remove_data()
    assert ratios(kept).iloc[0, 0] == expected
    with pytest.raises(sas.SASError, match="remove_data"):
        ratios(lost)


def test_warnings_of_what_the_table_would_not_show():
    with pytest.warns(sas.SASWarning, match="different outcomes in one column: flag, y"):
        ratios([ours("b"), sas.fit_supervised("flag ~ c", ROWS)])
    with pytest.warns(sas.SASWarning, match="chance that old is 'False'"):
        ratios(smf.glm("old ~ b", ROWS, family=sm.families.Binomial()).fit())
    with pytest.warns(sas.SASWarning, match="site has no reference level"):
        ratios(theirs("0 + site"))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (dict, {}, "one or more results"),
        (lambda: {"A": []}, {}, r"fits\['A'\] must hold"),
        (lambda: ours("b").tidy(), {}, "not this DataFrame"),
        (lambda: smf.logit("y ~ b", ROWS), {}, r"Call its fit\(\)"),
        (lambda: smf.mnlogit("c ~ b", ROWS).fit(), {}, "several coefficients"),
        (lambda: ours("b", family="probit"), {}, "probit.*no meaning"),
        (lambda: smf.ols("a ~ b", ROWS).fit(), {}, "no meaning"),
        (lambda: [ours("b"), ours("c", family="cloglog")], {}, "same measure"),
        (lambda: ours("1"), {}, "only an intercept"),
        (lambda: ours("b + c"), {"labels": {"b": "c"}}, "both be shown as 'c'"),
        (lambda: ours("site"), {"labels": {("site", "east"): "west"}}, "both be shown as 'west'"),
        (lambda: ours("b"), {"labels": ["B"]}, "labels must be a dict"),
        (lambda: ours("b"), {"labels": {("b", 0, 1): "B"}}, "labels must be a dict"),
        (lambda: ours("site"), {"terms": ["sitte"]}, "Did you mean 'site'"),
        (lambda: ours("b"), {"terms": []}, "at least one term"),
        (lambda: theirs("b"), {"alpha": 95}, "alpha must be"),
        (lambda: ours("b"), {"digits": -1}, "digits must be"),
    ],
)
def test_refusals(make, options, message):
    with pytest.raises(sas.SASError, match=message):
        ratios(make(), **options)


def test_an_empty_cell_leaves_no_ratio_under_a_wrong_name():
    rows = ROWS.assign(site=np.resize(["a", "b", "c"], len(ROWS)))
    rows = rows[(rows["site"] != "a") | (rows["sex"] == "f")]
    fit = quietly(ours, "site * sex", rows)
    with pytest.warns(sas.SASWarning, match=r"not shown: sex\[T.m\], site\[T.b\]:sex\[T.m\]"):
        cells = ratios(fit).iloc[:, 0]
    assert (cells == "Not estimable").sum() == 3
    assert cell(fit, "site[T.b]") in list(cells)


def test_less_usual_statsmodels_fits_keep_their_rows():
    rows = ROWS.assign(site=np.resize(["a", "b", "c"], len(ROWS)))
    dropped = smf.logit("y ~ site + b", rows, drop_cols=["site[T.b]"]).fit(disp=False)
    assert list(ratios(dropped).iloc[:, 0]) == [cell(dropped, "site[T.c]"), cell(dropped, "b")]
    counts = np.random.default_rng(0).poisson(3 * ROWS["y"])
    x = sm.add_constant(ROWS[["b", "flag"]].to_numpy(float))
    inflated = sm.ZeroInflatedPoisson(counts, x).fit(disp=False, maxiter=200)
    assert list(sas.regression_table(inflated).index.get_level_values(0)) == ["x1", "x2"]
    both = {"Mean": smf.ols("s ~ b", ROWS).fit(), "Robust": smf.rlm("s ~ b", ROWS).fit()}
    assert sas.regression_table(both).shape == (1, 2)
