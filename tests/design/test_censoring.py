import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import sas_glm as sas
from sas_glm._families.pseudo_values import FollowUp

from ..helpers import assert_same, cohort, notes, quietly, summary_value

FORMULA = "Surv(years, event, competing=died) ~ a + b | s"


def followed(size=600, seed=0, loss=12.0):
    """Hazards are proportional, with log ratios 0.5 for a and −0.7 for b."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": rng.normal(size=size), "b": rng.binomial(1, 0.5, size)})
    onset = 8 * (rng.exponential(size=size) / np.exp(0.5 * rows["a"] - 0.7 * rows["b"])) ** 0.8
    death, lost = rng.exponential(30, size), rng.exponential(size=size) * loss
    ended = np.minimum(onset, np.minimum(death, lost))
    rows = rows.assign(
        years=ended, event=onset == ended, died=death == ended, onset=onset, lost=lost
    )
    return rows.assign(s=rng.normal(2 * (rows["event"] & (ended < 5))))


def fit(rows, formula=FORMULA, **options):
    return sas.fit(formula, rows[:300], rows[300:][["a", "b", "s"]], **{"horizon": 5} | options)


def aalen_johansen(time, event, competing, weight, horizon):
    risk, free = 0, 1
    for t in np.unique(time[time <= horizon]):
        at_risk, now = weight[time >= t].sum(), time == t
        risk += free * weight[now & event].sum() / at_risk
        free *= 1 - weight[now & (event | competing)].sum() / at_risk
    return risk


def test_pseudo_values_are_the_risk_plus_its_derivative_in_each_weight():
    rows, rng = followed(120), np.random.default_rng(1)
    ends = np.ceil(rows["years"].to_numpy()), rows["event"].to_numpy(), rows["died"].to_numpy()
    weight, stratum = rng.uniform(1, 3, 120), rng.integers(2, size=120)
    expected = np.empty(120)
    for i in range(120):
        own = stratum == stratum[i]
        # A complex step gives a derivative with no rounding.
        nudged = weight + 1e-20j * (np.arange(120) == i)
        risk = aalen_johansen(*(part[own] for part in (*ends, nudged)), 5)
        expected[i] = risk.real + weight[own].sum() * risk.imag / 1e-20
    follow_up = FollowUp(*ends, weight, stratum, 5)
    np.testing.assert_allclose(follow_up.pseudo_values(), expected, atol=1e-12)
    # Weighting up the rows whose status is known gives the same risk.
    known = weight * follow_up.known_weights()
    assert known.sum() == pytest.approx(weight.sum())
    assert known @ follow_up.had_event == pytest.approx(weight @ expected)


def test_the_overall_risk_is_aalen_johansens_with_both_kinds_of_weight():
    rng = np.random.default_rng(1)
    rows = followed().assign(w=rng.uniform(1, 3, 600), chance=rng.uniform(0.2, 1, 600))
    options = {"horizon": 5, "weights": "w", "label_prob": "chance"}
    found = sas.evaluate("Surv(years, event, competing=died) ~ a", rows, **options)
    parts = (rows[name].to_numpy() for name in ("years", "event", "died"))
    expected = aalen_johansen(*parts, (rows["w"] / rows["chance"]).to_numpy(), 5)
    assert found.metrics.loc["prevalence", "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("family", ["binomial", "probit", "cloglog"])
def test_with_no_censoring_it_is_the_fit_to_the_indicator(family):
    rows = followed(loss=1e9)
    with pytest.warns(sas.SASWarning, match="No labeled row is censored"):
        res = sas.fit_supervised(FORMULA, rows, horizon=5, family=family)
    plain = sas.fit_supervised("I(event & (years <= 5)) ~ a + b", rows, family=family)
    assert_same(res, plain)
    pd.testing.assert_frame_equal(res.evaluate().metrics, plain.evaluate().metrics)


def test_cloglog_recovers_the_log_hazard_ratios():
    rows = followed(20_000)
    rows = rows.assign(
        years=rows[["onset", "lost"]].min(axis=1), event=rows["onset"] < rows["lost"]
    )
    res = sas.fit_supervised("Surv(years, event) ~ a + b", rows, horizon=5, family="cloglog")
    truth = [np.log(5 / 8) / 0.8, 0.5, -0.7]
    np.testing.assert_array_less(abs(res.params - truth) / res.bse, 3)
    assert res.bse.max() < 0.04
    assert res.plot_coefficients(exponentiate=True).get_xlabel().startswith("Hazard ratio")


def test_the_summary_counts_how_follow_up_ended():
    rows = followed()
    res, early = fit(rows), rows[:300].query("years < 5")
    expected = [
        5,
        early["event"].sum(),
        early["died"].sum(),
        (~early["event"] & ~early["died"]).sum(),
    ]
    labels = ["Horizon:", "Labeled events:", "Competing events:", "Censored rows:"]
    assert [int(summary_value(res, label)) for label in labels] == expected


def test_other_spellings_of_the_outcome_give_the_same_fit():
    rows = followed()
    rows = rows.assign(
        status=rows["event"] + 2 * rows["died"], word=rows["event"].map({True: "Yes", False: "no"})
    )
    Surv = object  # noqa: F841  (as if imported from another library)
    for left in (
        "Surv(years, status == 1, competing=status == 2)",
        "Surv(years, word, competing=died)",
    ):
        assert_same(sas.fit(f"{left} ~ a + b | s", rows[:300], rows[300:], horizon=5), fit(rows))
    one_frame = rows.assign(event=rows["event"].where(rows.index < 300))
    assert_same(sas.fit(FORMULA, one_frame, horizon=5), fit(rows))
    in_days = fit(rows.assign(years=365 * rows["years"]), horizon=5 * 365)
    assert_same(in_days, fit(rows))


def test_a_death_that_is_known_for_everyone_can_be_a_surrogate():
    rows = followed().assign(death=lambda r: r["died"])
    found, expected = (
        sas.fit(f"{FORMULA} + {name}", rows[:300], rows[300:], horizon=5)
        for name in ("died", "death")
    )
    assert_same(found, expected)


def test_a_group_with_a_negative_mean_has_a_finite_fit():
    rows = followed(3000)
    rows["b"] = (rows["onset"] > 9) & (np.arange(3000) % 4 == 0)
    rows["s"] -= 2 * rows["b"]
    for res in (quietly(fit, rows), quietly(sas.fit_supervised, FORMULA, rows[:300], horizon=5)):
        assert res.params_penalized.abs().max() < 15
        assert abs(res.params["a"] - 0.5) < 3 * res.bse["a"] < 1
        assert "did not converge" not in notes(res)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"years": lambda r: r["years"] - 0.5}, {}, "negative or infinite time"),
        ({"years": pd.Timestamp("2020-01-01")}, {}, "dates or times"),
        ({"years": pd.Timedelta(days=3)}, {}, r"durations, such as 3 days.*\.dt\.days"),
        ({"years": "2020-01-01"}, {}, "date"),
        ({"event": lambda r: r["event"] + 1}, {}, r"values 1, 2.*status == 2"),
        ({"event": lambda r: r["event"] + 2 * r["died"]}, {}, r"values 0, 1, 2.*competing="),
        ({"died": True}, {}, "both the event and the competing event"),
        ({"event": False}, {}, "no event by horizon=5"),
        ({}, {"horizon": 1826}, "beyond the follow-up"),
        ({"site": lambda r: r["years"] > 3}, {"censoring_strata": "site"}, "where site is False"),
        ({"site": None}, {"censoring_strata": "site"}, "Give every labeled row a stratum"),
        ({}, {"censoring_strata": "site"}, "no column 'site'"),
        ({}, {"horizon": None}, "needs a horizon"),
        ({}, {"horizon": -1}, "horizon must be a number above 0"),
        ({}, {"imputer": LogisticRegression()}, "Use the matching regressor"),
        ({}, {"formula": "event ~ a | s"}, "horizon is for a censored outcome"),
        ({}, {"formula": "Surv(lost, years, event) ~ a | s"}, "start at time zero"),
        ({}, {"formula": "Surv(years, event) ~ a | s + years"}, "also among the predictors"),
        ({}, {"formula": "I(2 * Surv(years, event)) ~ a | s"}, "out of place"),
    ],
)
def test_bad_follow_up_is_refused(change, options, message):
    with pytest.raises(sas.SASError, match=message):
        fit(followed().assign(**change), **options)


def test_censoring_keywords_are_refused_without_surv():
    with pytest.raises(sas.SASError, match="censoring_strata is for a censored outcome"):
        sas.fit("y ~ a | s", *cohort(), censoring_strata="site")


def test_fits_to_different_horizons_are_not_compared():
    with pytest.raises(sas.SASError, match="different horizons"):
        sas.compare(fit(followed()), fit(followed(), horizon=3))


def test_few_rows_at_the_horizon_draw_a_warning():
    rows = followed()
    with pytest.warns(sas.SASWarning, match="Only 9 labeled rows were followed to the horizon"):
        fit(rows, horizon=rows["years"][:300].nlargest(9).min())


def test_censoring_that_depends_on_a_covariate_is_named_and_strata_mend_it():
    rows = followed(20_000)
    rows = followed(20_000, loss=np.where(rows["b"], 3, 15))
    rows["status"] = rows["onset"] < rows["lost"]
    rows["time"], formula = rows[["onset", "lost"]].min(axis=1), "Surv(time, status) ~ a + b"
    options = {"horizon": 5, "family": "cloglog"}
    with pytest.warns(sas.SASWarning, match="Censoring depends on b:"):
        sas.fit_supervised(formula, rows[:600], **options)
    pooled = quietly(sas.fit_supervised, formula, rows, **options)
    within = sas.fit_supervised(formula, rows, censoring_strata="b", **options)
    assert abs(within.params["b"] + 0.7) < min(3 * within.bse["b"], abs(pooled.params["b"] + 0.7))


@pytest.mark.parametrize("column", ["years", "died"])
@pytest.mark.filterwarnings("ignore:30 labeled rows have no time")
def test_a_reviewed_row_with_a_gap_is_dropped_and_not_unlabeled(column):
    rows = followed().astype({"event": float, "died": float})
    rows.loc[:299, column] = rows[column].mask((rows["event"] == 1) & (rows.index % 4 == 0))
    one = rows.assign(event=rows["event"][:300])
    with pytest.warns(sas.SASWarning, match=f"Dropped {rows[column].isna().sum()} of 300"):
        res = sas.fit(FORMULA, one, horizon=5)
    assert_same(res, quietly(fit, rows))
    assert res.select_labels(one, n_labels=300).selected.index.min() == 300
    with pytest.raises(sas.SASError, match=f"missing values: '{column}'"):
        sas.fit(FORMULA, one, horizon=5, missing="raise")


def test_events_lost_to_gaps_are_blamed_on_them():
    rows = followed()
    with pytest.raises(sas.SASError, match=r"no event .* dropped \('died' on"):
        fit(rows.assign(died=rows["died"].mask(rows["event"])))


def test_a_competing_event_that_never_occurs_is_doubted():
    rows = followed()
    rows["status"] = np.select([rows["event"], rows["died"]], ["recurred", "dead"], "alive")
    with pytest.warns(sas.SASWarning, match="has no competing event"):
        res = fit(rows, "Surv(years, status == 'recurred', competing=status == 'died') ~ a + b | s")
    assert_same(res, fit(rows, "Surv(years, event) ~ a + b | s"))


def test_a_code_in_the_time_is_not_called_a_non_event():
    rows = followed()
    rows.loc[:2, "years"] = 999
    with pytest.warns(sas.SASWarning, match="999 on 3 .* as a true value"):
        fit(rows)


@pytest.mark.parametrize(("function", "keyword"), [(sas.fit, "evaluate_by"), (sas.evaluate, "by")])
def test_censoring_that_depends_on_a_subgroup_is_named(function, keyword):
    site = np.arange(1200) % 2
    rows = followed(1200, loss=np.where(site, 4, 100)).assign(site=site)
    arguments = "Surv(years, event, competing=died) ~ a | s", rows[:600], rows[600:]
    with pytest.warns(sas.SASWarning, match="Censoring depends on site = "):
        function(*arguments, horizon=5, **{keyword: "site"})
    function(*arguments, horizon=5, censoring_strata="site", **{keyword: "site"})


@pytest.mark.parametrize("horizon", [0.3, 0.7])
def test_single_precision_times_still_tie_with_the_horizon(horizon):
    """As float32, 0.3 is a little more and 0.7 a little less."""
    rows = followed()
    rows["years"] = np.minimum(np.ceil(rows["years"]), 7) / 10
    single = rows.astype({"years": "float32"})
    assert_same(fit(single, horizon=horizon), fit(rows, horizon=horizon))
