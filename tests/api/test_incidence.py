"""`sas.incidence` against the Aalen–Johansen estimate written out, and on awkward reviews."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize

import sas_glm as sas
from sas_glm._inference.difference import Difference
from sas_glm._inference.measure import Measure, intervals

from ..hazards.cohorts import cohort
from ..helpers import quietly

OUTCOME = "Surv(time, event, competing=died)"
FORMULA = f"{OUTCOME} ~ drug | coded + to_code + followed"
TIMES = [1, 3, 5]


def with_deaths(rows):
    return rows.assign(
        died=(rows["event"] == 0) & (rows.index % 4 == 0), drug=rows["drug"].astype(int)
    )


def split(rows):
    return rows[rows["read"]], rows[~rows["read"]].drop(columns=["time", "event", "died"])


@pytest.fixture(scope="module")
def rows():
    return with_deaths(cohort(4000, 500))


@pytest.fixture(scope="module")
def found(rows):
    return sas.incidence(FORMULA, *split(rows), times=TIMES, label_prob="chance")


def risk_by(time, rows, weight):
    """The Aalen–Johansen estimate, one distinct time after another."""
    when, event, died = rows[["time", "event", "died"]].to_numpy(float).T
    risk, free = 0.0, 1.0
    for now in np.unique(when[when <= time]):
        ending = weight * (when == now) / (weight @ (when >= now))
        risk, free = risk + free * ending @ event, free * (1 - ending @ (event + died))
    return risk


@pytest.mark.parametrize("coarsen", [lambda t: t, np.ceil, np.floor], ids=["fine", "ties", "zeros"])
def test_with_every_row_labeled_it_is_the_weighted_estimate(rows, coarsen):
    rows = rows[:240].assign(time=lambda r: coarsen(r["time"]))
    found = sas.incidence(f"{OUTCOME} ~ drug", rows, times=[0, 3], weights="weight")
    for (drug, time), row in found.risks.iterrows():
        own = rows[rows["drug"] == drug]
        weight = own["weight"].to_numpy(float)
        assert row["estimate"] == pytest.approx(risk_by(time, own, weight), abs=1e-12)
        assert row["at_risk"] == pytest.approx(weight @ (own["time"] >= time))
        nudged = [risk_by(time, own, w) for w in weight * (1 + 1e-6 * np.eye(len(own)))]
        influence = (np.array(nudged) - row["estimate"]) / 1e-6
        assert row["std_err"] == pytest.approx(np.linalg.norm(influence), rel=1e-4, abs=1e-8)
    for drug, row in found.rates.iterrows():
        event, time, weight = rows.loc[rows["drug"] == drug, ["event", "time", "weight"]].values.T
        rate = weight @ event / (weight @ time)
        se = np.linalg.norm(weight * (event - rate * time)) / (weight @ time)
        np.testing.assert_allclose(row[["estimate", "std_err"]], [rate, se])
        np.testing.assert_allclose(
            row[["ci_lower", "ci_upper"]], rate * np.exp(np.r_[-2, 2] * se / rate), 0.05
        )


def test_it_is_near_the_curves_of_all_rows_and_better_than_the_labels_alone(rows, found):
    for drug, own in rows.groupby("drug"):
        expected = [risk_by(time, own, np.ones(len(own))) for time in TIMES]
        ours = found.risks.loc[drug]
        np.testing.assert_array_less(abs(ours["estimate"] - expected), 3 * ours["std_err"])
        followed = [(own["time"] >= time).sum() for time in TIMES]
        np.testing.assert_allclose(ours["at_risk"], followed, rtol=0.15)
        rate = found.rates.loc[drug]
        assert rate["ci_lower"] < own["event"].sum() / own["time"].sum() < rate["ci_upper"]
    alone = sas.incidence(f"{OUTCOME} ~ drug", split(rows)[0], times=TIMES, label_prob="chance")
    assert np.mean(found.risks["std_err"] / alone.risks["std_err"]) < 0.9
    assert np.mean(found.rates["std_err"] / alone.rates["std_err"]) < 0.9


def test_the_curve_is_the_mean_whose_error_is_given(rows, monkeypatch):
    """The two come from separate passes, and only the curve is made to rise."""
    monkeypatch.setattr("scipy.optimize.isotonic_regression", lambda y, **_: SimpleNamespace(x=y))
    found = sas.incidence(FORMULA, *split(rows), times=TIMES, label_prob="chance")
    knots = np.searchsorted(found._when["knots"], TIMES)
    means = np.array(found._curves.at_knots.measures)[1:, knots, 0]
    np.testing.assert_allclose(found.risks["estimate"], means.ravel())


def test_surrogates_that_give_the_follow_up_give_the_curves_of_all_rows(rows):
    rows = rows.assign(died=False, coded=rows["event"], followed=rows["time"])
    formula = "Surv(time, event) ~ drug"
    everyone = sas.incidence(formula, rows, times=TIMES).risks
    ours = quietly(
        sas.incidence,
        f"{formula} | coded + followed",
        *split(rows),
        times=TIMES,
        label_prob="chance",
    )
    np.testing.assert_array_less(abs(ours.risks - everyone)["estimate"], 0.6 * everyone["std_err"])


def test_comparisons_follow_from_the_risks(rows, found):
    without, with_it = (found.risks.loc[drug] for drug in (0, 1))
    differences, ratios = found.differences.loc[1], found.ratios.loc[1]
    np.testing.assert_allclose(differences["estimate"], with_it["estimate"] - without["estimate"])
    np.testing.assert_allclose(
        differences["std_err"], np.hypot(with_it["std_err"], without["std_err"])
    )
    np.testing.assert_allclose(ratios["estimate"], with_it["estimate"] / without["estimate"])
    relative = np.hypot(*(own["std_err"] / own["estimate"] for own in (with_it, without)))
    np.testing.assert_allclose(ratios["std_err"], ratios["estimate"] * relative)
    other = sas.incidence(FORMULA, *split(rows), times=TIMES, label_prob="chance", versus=1)
    np.testing.assert_allclose(other.ratios["ci_upper"], 1 / ratios["ci_lower"])
    np.testing.assert_allclose(other.ratios["p_value"], differences["p_value"], rtol=1e-5)


@pytest.mark.parametrize("covariance", [0.0, 0.0004])
def test_a_ratios_interval_has_the_ratios_that_newcombes_would_not_reject(covariance):
    first, second = Measure(0.3, 0.04, 100), Measure(0.1, 0.02, 100)

    def reaches(end, ratio):
        down, up = np.abs(intervals([first, second], ["proportion"] * 2, 0.05) - [0.3, 0.1])
        own, other = (down[0], up[1]) if end < 0 else (up[0], down[1])
        spread = own**2 + (ratio * other) ** 2 - 2 * covariance / 0.0008 * ratio * own * other
        return 0.3 - 0.1 * ratio + end * np.sqrt(spread)

    expected = [optimize.brentq(lambda r, end=end: reaches(end, r), 1, 20) for end in (-1, 1)]
    np.testing.assert_allclose(
        Difference(first, second, covariance, "proportion").as_ratio(0.05)[2:], expected
    )


def test_a_curve_never_falls_and_says_where_it_ends(rows):
    read, rest = split(
        rows.assign(read=rows["read"] & (rows.index < 600), chance=0.15 * rows["chance"])
    )
    with pytest.warns(sas.SASWarning, match="curve for drug 1 ends at") as caught:
        found = sas.incidence(
            FORMULA, read, rest, times=np.arange(0, 10, 0.25), label_prob="chance"
        )
    for drug, own in read.groupby("drug"):
        end, risks = np.sort(own["time"])[-10], found.risks.loc[drug]
        assert f"drug {drug} ends at {end:.4g}" in str(caught[-1].message) + repr(found)
        assert list(risks["estimate"].isna()) == list(risks.index > end)
        assert risks["estimate"].dropna().is_monotonic_increasing
        assert risks["at_risk"].is_monotonic_decreasing
        assert risks.dropna().eval("0 <= ci_lower <= estimate <= ci_upper <= 1").all()
    assert found.differences.loc[(1, 9.75)].isna().all()
    assert found.ratios.loc[(1, 9.75)].isna().all()


def test_with_no_one_censored_a_curve_has_no_end():
    rows = pd.DataFrame({"time": np.arange(1.0, 9), "event": 1})
    found = quietly(sas.incidence, "Surv(time, event) ~ 1", rows, times=[0.5, 4, 20], n_folds=3)
    assert found.risks.loc["All", "estimate"].tolist() == pytest.approx([0, 0.5, 1])
    assert found.differences.empty


def test_censoring_strata_mend_follow_up_that_differs_within_a_group(rows):
    rows = rows.assign(old=rows["age"] > 60)
    found = sas.incidence(f"{OUTCOME} ~ 1", rows, times=3, censoring_strata="old").risks
    within = [len(own) * risk_by(3, own, np.ones(len(own))) for _, own in rows.groupby("old")]
    assert found["estimate"].item() == pytest.approx(sum(within) / len(rows))


def test_a_group_with_no_events_gets_upper_ends(rows):
    rows = rows.assign(event=rows["event"] * rows["drug"], coded=rows["coded"] * rows["drug"])
    with pytest.warns(sas.SASWarning, match="No chart has the event in drug 0"):
        found = sas.incidence(FORMULA, *split(rows), times=3, label_prob="chance")
    for row in (found.risks.iloc[0], found.rates.iloc[0]):
        assert pytest.approx(row["ci_lower"], abs=1e-4) == 0
        assert 0 <= row["estimate"] < row["ci_upper"] / 3 < 0.02
    assert found.ratios["ci_lower"].item() > 5
    assert found.ratios["ci_upper"].item() == np.inf


def test_twenty_charts_are_answered_with_a_warning(rows):
    frames = split(rows.assign(read=rows.index < 20))
    with pytest.warns(sas.SASWarning, match="Fewer than 10 labeled rows|ends at|No chart has"):
        found = sas.incidence(FORMULA, *frames, times=[0.5, 8])
    assert found.risks.loc[(0, 0.5), "ci_upper"] > 0.2
    assert found.risks.loc[(0, 8), ["estimate", "ci_upper"]].isna().all()


def test_a_group_with_no_charts_has_no_estimates(rows):
    rows = rows.assign(drug=rows["drug"].mask(~rows["read"] & (rows.index < 30), 2))
    found = quietly(sas.incidence, FORMULA, *split(rows), times=3, label_prob="chance")
    assert found.risks["estimate"].isna().tolist() == [False, False, True]
    assert found.rates["estimate"].isna().tolist() == [False, False, True]
    assert len(found.plot().get_legend().get_texts()) == 3


@pytest.mark.parametrize("unit", [1, 365.25, 0.01])
def test_the_default_times_are_round(rows, unit):
    times = sas.incidence(f"{OUTCOME} ~ 1", rows[:400].assign(time=rows["time"] * unit)).risks.index
    expected = {
        1: [2, 4, 6, 8],
        365.25: [500, 1000, 1500, 2000, 2500, 3000],
        0.01: [0.02, 0.04, 0.06, 0.08],
    }
    assert list(times.get_level_values("time")) == expected[unit]


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("event ~ drug | coded", {}, r"written Surv\(time, event\)"),
        (f"{OUTCOME} ~ drug + age | coded", {}, "incidence takes 1, or one column"),
        (FORMULA, {"times": [-1, 2]}, "times must be"),
        (FORMULA, {"times": "5"}, "times must be"),
        (FORMULA, {"times": []}, "times must be"),
        (FORMULA, {"versus": 2}, "no group of 'drug'"),
    ],
)
def test_bad_arguments_are_refused(rows, formula, keywords, message):
    with pytest.raises(sas.SASError, match=message):
        sas.incidence(formula, *split(rows), **keywords)


def test_a_reviewed_group_is_a_job_for_estimate(rows):
    blanked = rows.assign(drug=rows["drug"].where(rows["read"]))
    read, rest = rows[rows["read"]], blanked[~rows["read"]]
    for frames in ([read, rest.drop(columns="drug")], [read, rest], [blanked]):
        with pytest.raises(sas.SASError, match=r"gives the groups, use sas\.estimate"):
            sas.incidence(f"{OUTCOME} ~ drug | stand_in", *frames)


def test_the_plot_has_the_tables_numbers(found):
    ax = found.plot()
    risks, texts = found.risks, [text.get_text() for text in ax.texts]
    for drug, (line, band) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        grid, curve = line.get_data()
        np.testing.assert_allclose(curve[np.searchsorted(grid, TIMES)], risks.loc[drug, "estimate"])
        corners = band.get_paths()[0].vertices
        for end in risks.loc[(drug, 3), ["ci_lower", "ci_upper"]]:
            assert np.isclose(corners, [3, end]).all(axis=1).any()
    numbers = [text for text in ax.texts if text.get_ha() == "center"]
    assert [text.xy[0] for text in numbers] == 2 * list(ax.get_xticks())
    assert f"{risks['at_risk'].iloc[0]:,.0f}" not in texts  # Time 1 is no tick.
    assert sum(int(t.get_text().replace(",", "")) for t in numbers if t.xy[0] == 0) == 4000
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()
    pyplot.close(ax.figure)


def test_its_tables_go_into_a_manuscript(found):
    row = found.ratios.loc[(1, 3)]
    table = sas.regression_table(found.ratios, labels={"time": "Years"})
    expected = f"{row['estimate']:.2f} ({row['ci_lower']:.2f} to {row['ci_upper']:.2f})"
    assert table.loc[("Years, drug: 1 vs 0", "3"), "Risk ratio (95% CI)"] == expected
    assert list(sas.regression_table(found.rates)) == ["Rate (95% CI)"]


def test_a_low_rate_does_not_borrow_the_noise_of_a_high_one():
    """With no surrogate, the log of a rate has a variance of one over its charts' events."""
    rng, drug = np.random.default_rng(0), np.arange(40_000) % 2
    onset = rng.exponential(np.where(drug, 1, 40))
    rows = pd.DataFrame({"drug": drug, "years": onset.clip(max=4), "stroke": onset < 4})
    unlabeled = rows[1000:][["drug"]]
    rates = sas.incidence("Surv(years, stroke) ~ drug", rows[:1000], unlabeled, times=1).rates
    events = rows[:1000].groupby("drug")["stroke"].sum()
    np.testing.assert_allclose(rates["std_err"] / rates["estimate"], events**-0.5, rtol=0.15)


@pytest.mark.parametrize(("weights", "heading"), [(None, "Number"), ("w", "Weighted number")])
def test_the_plot_says_if_its_numbers_at_risk_are_weighted(weights, heading):
    rows = pd.DataFrame({"years": range(1, 101), "stroke": [1, 0] * 50, "w": 7.0})
    found = sas.incidence("Surv(years, stroke) ~ 1", rows, weights=weights)
    ax = found.plot()
    texts = {text.get_text() for text in ax.texts}
    pyplot.close(ax.figure)
    assert {f"{heading} at risk", "700" if weights else "100"} <= texts
