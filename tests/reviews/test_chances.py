"""Chances of review that went through a spreadsheet, and labels that did."""

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._inference.sampling import how_unequal

from ..design.test_every_call import said
from ..helpers import quietly

CHANCE = {"label_prob": "label_prob"}
CALLS = {
    "fit": lambda *t, **k: sas.fit("y ~ age | code", *t, **k),
    "mean": lambda *t, **k: sas.mean("y ~ 1 | code", *t, **k),
    "classes": lambda *t, **k: sas.mean("C(y) ~ 1 | code", *t, **k),
    "evaluate": lambda *t, **k: sas.evaluate("y ~ code", *t, **k),
    "agreement": lambda *t, **k: sas.agreement("y ~ code", *t, **k),
    "reviewed": lambda *t, **k: sas.fit("age ~ y | code", *t, reviewed="y", family="gaussian", **k),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def cohort(size=12_000):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.normal(size=size), "y": 1 * (rng.random(size) < 0.2)})
    return rows.assign(code=1 * (rng.random(size) < 0.1 + 0.6 * rows["y"]), noise=rng.random(size))


def review(charts=150):
    wave = sas.draw_labels(cohort(), 2 * charts, by="code")
    return wave.selected, wave.unlabeled.drop(columns="y")


@every_call
def test_labels_that_were_pasted_by_position(call):
    sheet, others = review()
    assert said(call, sheet, others, **CHANCE) == ""
    returned = sheet.sort_values("noise")["y"]
    assert "by position" in said(call, sheet.assign(y=returned.to_numpy()), others, **CHANCE)
    assert said(call, sheet.assign(y=returned), others, **CHANCE) == ""


def test_a_useless_surrogate_is_no_sign_of_that_if_the_strata_predict():
    assert said(sas.mean, "y ~ 1 | noise", *review(), **CHANCE) == ""


def test_a_wrong_chance_is_found_though_the_total_is_right():
    sheet, others = review()
    uncoded = np.sum(cohort()["code"] == 0)
    wrong = {0: 210 / uncoded, 1: 90 / (12_000 - uncoded)}
    frames = (rows.assign(label_prob=rows["code"].map(wrong)) for rows in (sheet, others))
    warned = said(sas.mean, "y ~ 1 | age", *frames, **CHANCE)
    assert f"near {wrong[1]:.2g} should give 90 charts, and there are 150" in warned


def test_chances_that_were_rounded():
    frames = (rows.round({"label_prob": 2}) for rows in review(50))
    assert "a spreadsheet rounded it" in said(sas.mean, "y ~ 1 | age", *frames, **CHANCE)


def test_chances_passed_as_weights():
    sheet = review()[0].rename(columns={"label_prob": "fraction"})
    assert 'pass label_prob="fraction"' in said(sas.mean, "y ~ 1", sheet, weights="fraction")
    mended = sas.mean("y ~ 1", sheet, label_prob="fraction").iloc[0]
    assert mended["estimate"] == pytest.approx(
        np.average(sheet["y"], weights=1 / sheet["fraction"])
    )
    shares = sheet.assign(weight=1 / sheet["fraction"] / 12_000)
    assert said(sas.mean, "y ~ 1", shares, weights="weight") == ""


@pytest.mark.parametrize(("variation", "expected"), [(0, 0), (0.001, 0), (0.011, 0.5), (0.3, 1)])
def test_the_rules_for_unequal_chances_are_phased_in(variation, expected):
    assert how_unequal(0.1 * np.array([1 - variation, 1 + variation])) == pytest.approx(expected)


@pytest.mark.parametrize("unread", [False, True])
@pytest.mark.parametrize("variation", [0, 0.002])
def test_no_result_jumps_with_the_last_digit_of_a_chance(unread, variation):
    """From equal chances, and from those at which the rules for unequal ones begin."""
    rows = cohort().assign(code=lambda rows: rows["y"])
    rows["y"] = rows["y"].mask(unread & (rows.index % 6 == 0))

    def results(variation):
        chances = rows.assign(label_prob=0.0125 * (1 + variation * (-1) ** rows.index.to_numpy()))
        frames = chances[:150], chances[150:].drop(columns="y")
        res = CALLS["fit"](*frames, **CHANCE)
        alone = sas.mean("I(y * (age > 1.2)) ~ 1", frames[0], **CHANCE)
        agreement = sas.agreement("y ~ I(age > 0) | code", *frames, **CHANCE)
        tables = res.tidy(), res.evaluate().metrics, agreement.metrics
        return np.concatenate([np.ravel(table) for table in (*tables, alone)])

    before, after = (quietly(results, variation + step) for step in (-1e-9 * bool(variation), 1e-9))
    np.testing.assert_allclose(after, before, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("unit", ["ns", "s"])
def test_dates_make_strata(unit):
    months = pd.to_datetime(["2021-03-01", "2021-04-01"]).as_unit(unit)
    rows = pd.DataFrame({"month": months.repeat(50)})
    for keys in (months, months.to_numpy(), months.to_pydatetime()):
        wave = sas.draw_labels(rows, dict(zip(keys, [5, 8], strict=True)), by="month")
        assert wave.selected.groupby("month").size().tolist() == [5, 8]
        assert "2021-04-01" in repr(wave)
