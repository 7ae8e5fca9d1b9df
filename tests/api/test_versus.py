"""The differences between groups that `mean` gives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from statsmodels.stats.proportion import confint_proportions_2indep

import sas_glm as sas
from sas_glm._inference.difference import Difference
from sas_glm._inference.measure import Measure

SITES = ["east", "north", "west"]


@pytest.fixture(scope="module")
def rows():
    rng, size = np.random.default_rng(0), 1500
    patient = np.arange(size) // 3
    level = rng.normal(size=size)[patient] + rng.normal(0, 0.5, size)
    table = pd.DataFrame({"patient": patient, "site": rng.choice(SITES, size), "level": level + 9})
    table["s"], table["y"] = rng.normal(level), 1 * (level > 0.5)
    table["stage"] = pd.cut(level, [-9, -0.5, 0.5, 9], labels=["I", "II", "III"])
    return table


def split(rows):
    return rows[:300], rows[300:].drop(columns=["y", "level", "stage"])


@pytest.mark.parametrize("outcome", ["y", "level", "stage"])
def test_they_follow_from_the_table_of_means(rows, outcome):
    means = sas.mean(f"{outcome} ~ site | s", *split(rows), n_repeats=2)
    found = sas.mean(f"{outcome} ~ site | s", *split(rows), n_repeats=2, versus="north")
    assert list(found.columns) == [*means.columns, "p_value"]
    assert list(found.index.unique("site")) == ["east", "west"]
    assert found.attrs == means.attrs | {"versus": "north"}
    for site in ("east", "west"):
        own, north, difference = means.loc[site], means.loc["north"], found.loc[site]
        estimate = own["estimate"] - north["estimate"]
        down = np.hypot(own["estimate"] - own["ci_lower"], north["ci_upper"] - north["estimate"])
        expected = {
            "estimate": estimate,
            "std_err": np.hypot(own["std_err"], north["std_err"]),
            "ci_lower": estimate - down,
            "n_labeled": own["n_labeled"],
        }
        for name, values in expected.items():
            np.testing.assert_allclose(difference[name], values)


@pytest.mark.parametrize("outcome", ["y", "level"])
def test_the_interval_reaches_zero_at_the_p_value(rows, outcome):
    def table(alpha):
        return sas.mean(f"{outcome} ~ site | s", *split(rows), versus="east", alpha=alpha)

    for site, p_value in table(0.05)["p_value"].items():
        assert table(p_value).loc[site, ["ci_lower", "ci_upper"]].abs().min() < 1e-7


@pytest.mark.filterwarnings("ignore:Only .* labeled rows are")
@pytest.mark.parametrize("events", [0, 15])
def test_labels_alone_get_newcombes_interval(events):
    table = pd.DataFrame({"arm": [0] * 40 + [1] * 40})
    table["y"] = 1 * np.r_[np.arange(40) < events, np.arange(40) < 2 * events * 0.8]
    found = sas.mean("y ~ arm", table, versus=0).iloc[0]
    expected = confint_proportions_2indep(1.6 * events, 40, events, 40, method="newcomb")
    np.testing.assert_allclose(found[["ci_lower", "ci_upper"]], expected, rtol=1e-6)
    assert (found["p_value"] == 1) == (events == 0)


@pytest.mark.parametrize(("outcome", "column"), [("level", "level"), ("stage", "y")])
def test_clusters_that_span_groups(rows, outcome, column):
    found = sas.mean(f"{outcome} ~ site", rows, versus="east", cluster="patient", cov_type="paper")
    found = found.xs("III", level="stage") if outcome == "stage" else found
    robust = {"groups": rows["patient"], "use_correction": False}
    fit = smf.ols(f"{column} ~ site", rows).fit(cov_type="cluster", cov_kwds=robust)
    np.testing.assert_allclose(found[["estimate", "std_err"]], np.c_[fit.params, fit.bse][1:])


def test_a_p_value_is_found_where_scipy_has_no_exact_bound_for_a_tiny_alpha():
    first, second = Measure(0.3699222624063998, 0.23980294640248173), Measure(0.5, 0.11)
    difference = Difference(first, second, 0.0, "proportion")
    assert np.isfinite(difference.interval(5.507248237212311e-89)).all()
    assert difference.interval(difference.p_value())[1] == pytest.approx(0, abs=1e-7)


def test_the_reference_may_be_a_truth_value_or_a_band(rows):
    found = sas.mean("y ~ I(s > 0)", rows, versus=False)
    assert list(found.index) == [True]
    assert found["p_value"].item() < 1e-20
    banded = sas.mean("y ~ pd.cut(s, [-9, 0, 9])", rows, versus=pd.Interval(-9, 0))
    np.testing.assert_allclose(banded, found)
    assert banded.attrs["versus"] == "(-9, 0]"


@pytest.mark.parametrize("outcome", ["y", "stage"])
def test_a_manuscript_shows_them(rows, outcome):
    found = sas.mean(f"{outcome} ~ site", rows, versus="north")
    text = sas.regression_table(found).to_string()
    assert "Difference in" in text
    assert "north" in text
    ax = sas.forest_plot(found)
    drawn = np.concatenate([line.get_xdata() for line in ax.lines])
    assert all(np.isclose(drawn, value).any() for value in found["estimate"])
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("formula", "versus", "message"),
    [
        ("y ~ 1", "north", "two or more groups"),
        ("y ~ I(s < 99)", True, "has only True"),
        ("y ~ site", "North", "no group of 'site'. Its groups are 'east', 'north', 'west'"),
        ("y ~ site", "All", "no group"),
        ("y ~ site", ["north"], "no group"),
    ],
)
def test_refusals(rows, formula, versus, message):
    with pytest.raises(sas.SASError, match=message):
        sas.mean(formula, rows, versus=versus)
