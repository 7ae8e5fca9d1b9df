"""Every call that takes `Surv` notices the same slips, and each remedy gives the right answer."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import sas_glm as sas
from sas_glm._families.pseudo_values import FollowUp, smooth_hazard

from ..helpers import assert_same, quietly
from .test_every_call import said

OUTCOME, CHARTS = "Surv(days, status)", 400
MODEL, YEAR = "~ treated + score | claim", {"horizon": 365}
WITH_HORIZON = {
    "mean": lambda y, *t, **k: sas.mean(f"{y} ~ 1 | claim", *t, **YEAR | k),
    "evaluate": lambda y, *t, **k: sas.evaluate(f"{y} ~ score | claim", *t, **YEAR | k),
    "agreement": lambda y, *t, **k: sas.agreement(f"{y} ~ treated | claim", *t, **YEAR | k),
}
CALLS = WITH_HORIZON | {
    "fit": lambda y, *t, **k: sas.fit(f"{y} {MODEL}", *t, **YEAR | k),
    "cox": lambda y, *t, **k: sas.fit(f"{y} {MODEL}", *t, family="cox", **k),
    "labels": lambda y, *t, **k: sas.fit_supervised(f"{y} {MODEL}", t[0], family="cox", **k),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def trial(size=1600):
    """The log hazard ratio of treatment is −0.9."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"treated": rng.integers(0, 2, size), "score": rng.normal(size=size)})
    onset = rng.exponential(500 * np.exp(0.9 * rows["treated"] - 0.4 * rows["score"]))
    left = rng.uniform(100, 1500, size)
    rows = rows.assign(days=np.minimum(onset, left), status=1 * (onset < left))
    return rows.assign(claim=1 * ((rows["status"] == 1) ^ (rng.random(size) < 0.1)))


def split(rows, hidden=("days", "status")):
    return rows[:CHARTS], rows[CHARTS:].drop(columns=list(hidden))


def in_words(rows):
    return rows.assign(status=rows["status"].map({0: "Alive", 1: "Died of disease"}))


@every_call
def test_clean_follow_up_is_quiet(call):
    assert said(call, OUTCOME, *split(trial())) == ""


@every_call
def test_text_compared_with_a_number_is_refused(call):
    for event in ("status == 1", "status != 0", "status.isin([1, 2])"):
        with pytest.raises(sas.SASError, match=r"with a number.*'Died of disease'"):
            call(f"Surv(days, {event})", *split(in_words(trial())))


def test_the_advice_for_an_event_in_words_works():
    frames, advised = split(in_words(trial())), "status == 'Died of disease'"
    with pytest.raises(sas.SASError, match=advised):
        CALLS["fit"](OUTCOME, *frames)
    found = CALLS["fit"](f"Surv(days, {advised})", *frames)
    assert_same(found, CALLS["fit"](OUTCOME, *split(trial())))


@pytest.mark.parametrize("name", CALLS)
def test_an_event_that_matches_nothing_shows_the_values(name):
    arguments = CALLS[name], "Surv(days, status == 'Dead')", *split(in_words(trial()))
    values = "on no labeled row. The values of 'status' there are 'Died of disease', 'Alive'"
    if name in WITH_HORIZON:
        assert values in said(*arguments)
    else:
        with pytest.raises(sas.SASError, match=values):
            said(*arguments)


def test_so_does_one_that_matches_everything_and_a_competing_event():
    frames = split(in_words(trial()))
    for outcome in ("I(status != 'Living')", "I(status.str.contains('Dead'))"):
        assert "'Died of disease', 'Alive'" in said(sas.mean, f"{outcome} ~ 1 | claim", *frames)
    outcome = "Surv(days, status == 'Died of disease', competing=status == 'Other')"
    assert "'Died of disease', 'Alive'" in said(CALLS["mean"], outcome, *frames)


@every_call
def test_rs_coding_leaves_no_one_censored(call):
    frames = split(trial().assign(status=lambda rows: rows["status"] + 1))
    warned = said(call, "Surv(days, status == 1, competing=status == 2)", *frames)
    assert "No labeled row is censored" in warned
    assert "Surv(time, status == 2)" in warned
    assert said(call, "Surv(days, status == 2)", *frames) == ""


@every_call
@pytest.mark.parametrize("filler", [0, 1, np.nan])
@pytest.mark.parametrize("every", [1, 2])
def test_censored_times_that_were_not_recorded(call, filler, every):
    rows = trial().assign(chance=CHARTS / 1600)
    rows.loc[(rows["status"] == 0) & (rows.index % every == 0), "days"] = filler
    warned = said(call, OUTCOME, *split(rows), label_prob="chance")
    assert "give each the time of their last visit" in warned
    assert "label_prob does not fit" not in warned


@pytest.mark.parametrize("call", WITH_HORIZON.values(), ids=WITH_HORIZON)
@pytest.mark.parametrize("first_day", [0.5, 30])
def test_a_horizon_in_other_units(call, first_day):
    rows = trial().assign(days=lambda rows: rows["days"] + first_day)
    assert "horizon is in the time's units" in said(call, OUTCOME, *split(rows), horizon=1)


@pytest.mark.parametrize("options", [{"family": "cox"}, YEAR])
@pytest.mark.parametrize("unit", [1, 7, 1 / 7])
def test_both_tables_have_their_times_in_one_unit(options, unit):
    labeled, others = split(trial().assign(noted=lambda r: r["treated"] ^ (r.index % 9 == 0)), [])
    others = others.drop(columns="treated").assign(days=others["days"] * unit)
    formula = f"{OUTCOME} ~ treated + score | noted"
    warned = said(sas.fit, formula, labeled, others, reviewed="treated", **options)
    assert ("days" in warned and "record these alike" in warned) == (unit != 1)


def test_heavy_ties_are_warned_of_and_the_remedy_gives_efrons_estimate():
    rows = trial(4000).assign(days=lambda rows: np.ceil(rows["days"] / 365))
    formula, x = f"{OUTCOME} ~ treated + score", rows[["treated", "score"]]
    efron = PHReg(rows["days"], x, rows["status"], ties="efron").fit().params[0]
    with pytest.warns(sas.SASWarning, match="Breslow's rule for ties"):
        tied = sas.fit_supervised(formula, rows, family="cox")
    rows["days"] -= rows["status"] * np.random.default_rng(1).random(len(rows))
    broken = sas.fit_supervised(formula, rows, family="cox")
    assert tied.params["treated"] - efron > 2 * tied.bse["treated"]
    assert broken.params["treated"] == pytest.approx(efron, abs=broken.bse["treated"])


def test_the_share_that_is_tied():
    time, event = np.array([1.0, 1, 1, 2, 3]), np.array([True, True, False, True, False])
    weight, none = np.array([1.0, 3, 1, 2, 3]), np.zeros(5, bool)
    # The first two events are tied with weights of 3 and 1, out of 10. The third is alone.
    expected = (1 * 0.3 + 3 * 0.1 + 2 * 0) / 6
    assert FollowUp(time, event, none, weight, none, np.inf).tied_share() == pytest.approx(expected)


def test_a_hazard_is_kept_at_multiples_of_the_mean_time():
    times, ending, hazard = np.array([1.0, 2, 6]), np.array([2.0, 1, 1]), np.array([0.1, 0.3, 0.7])
    knots, kept = smooth_hazard(times, ending, hazard)
    np.testing.assert_allclose(1 - np.exp(-knots / 2.5), np.arange(40) / 40, atol=1e-12)
    np.testing.assert_array_equal(kept, [max([0, *hazard[times <= knot]]) for knot in knots])


@pytest.mark.parametrize("reviewed", [None, ["days", "status"], ["treated"]])
def test_a_saved_cox_model_holds_no_patients_time(reviewed):
    rows, file = trial(300), io.BytesIO()
    if reviewed is None:
        res = quietly(CALLS["labels"], OUTCOME, rows[:60])
    else:
        frames = rows[:60], rows[60:].drop(columns=reviewed)
        res = quietly(CALLS["cox"], OUTCOME, *frames, reviewed=reviewed)
    res.save(file)
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        held = np.concatenate([np.load(archive.open(name)).ravel() for name in names])
    assert not np.isclose(rows["days"].to_numpy()[:, None], held, rtol=1e-9, atol=0).any()


def test_the_advice_for_a_duration_works():
    rows = trial().round({"days": 0})
    as_duration = rows.assign(days=pd.to_timedelta(rows["days"], unit="D"))
    with pytest.raises(sas.SASError, match=r"durations, such as \d+ days.*\.dt\.days"):
        CALLS["labels"](OUTCOME, as_duration)
    mended = as_duration.assign(days=as_duration["days"].dt.days)
    assert_same(CALLS["labels"](OUTCOME, mended), CALLS["labels"](OUTCOME, rows))


def test_the_advice_for_surv_with_a_poisson_family_works():
    rows = trial()
    with pytest.raises(sas.SASError, match=r'family="cox".*offset\(np.log\(time\)\)'):
        sas.fit_supervised(f"{OUTCOME} ~ treated + score", rows, family="poisson")
    formula = "status ~ treated + score + offset(np.log(days))"
    rate = sas.fit_supervised(formula, rows, family="poisson")
    assert rate.params["treated"] == pytest.approx(-0.9, abs=3 * rate.bse["treated"])
