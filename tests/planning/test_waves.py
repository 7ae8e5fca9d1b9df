import numpy as np
import pandas as pd
import polars as pl
import pytest

import sas_glm as sas
from sas_glm._planning.waves import draw_exactly, wave_chances

from ..helpers import NUMERIC, cohort, panel, quietly


@pytest.fixture(scope="module")
def study():
    rows = cohort(n=3000, total=3000)[0]
    rows["s"] += 1.5 * rows["y"]
    labeled, unlabeled = rows[:150], rows[150:].drop(columns="y")
    return rows, labeled, unlabeled, sas.fit(NUMERIC, labeled, unlabeled)


@pytest.mark.parametrize(("terms", "aimed"), [(None, [1, 2, 3]), ("b", [2])])
def test_the_chances_and_the_expected_errors_follow_the_rule(study, terms, aimed):
    rows, labeled, unlabeled, pilot = study
    wave = pilot.select_labels(labeled, unlabeled, 300, terms=terms)
    chance = (
        pd.concat([wave.labeled, wave.selected, wave.unlabeled])["label_prob"]
        .sort_index()
        .to_numpy()
    )
    raw, m, risk = rows[["a", "b", "c"]], pilot.impute(rows), pilot.predict(rows).to_numpy()
    x = np.c_[np.ones(3000), (raw - raw.mean()) / raw.std(ddof=0)]
    pulls = np.linalg.solve((x.T * risk * (1 - risk)) @ x, x.T)[aimed]
    worth = (np.sqrt(m * (1 - m)) * np.linalg.norm(pulls, axis=0)).to_numpy()
    top_up = ((chance - 0.05) / 0.95 - 0.2 * 300 / 2850) / 0.8
    inside = (top_up > 1e-9) & (top_up < 1 - 1e-9)
    factor = (0.05 + 0.95 * top_up)[inside] / worth[inside]
    np.testing.assert_allclose(factor, factor[0], rtol=1e-5)
    np.testing.assert_allclose(top_up, np.clip((factor[0] * worth - 0.05) / 0.95, 0, 1), atol=1e-5)
    assert top_up[150:].sum() == pytest.approx(300)

    noise = pilot._record.estimate.noise[0] * m * (1 - m)
    variances = [pulls**2 @ ((m - risk) ** 2 + noise / pi) for pi in (chance, 0.15, 0.05)]
    expected = pilot.bse.to_numpy()[aimed] * np.sqrt(np.array(variances[:2]) / variances[2])
    np.testing.assert_allclose(
        wave.expected.loc[pilot.bse.index[aimed], ["se", "se_random"]], expected.T, rtol=1e-5
    )
    assert (wave.expected["se"] < wave.expected["se_random"]).all()


def test_the_expected_errors_allow_for_weights():
    labeled, unlabeled = panel()
    rows, pilot = pd.concat([labeled, unlabeled]), sas.fit(NUMERIC, *panel(), weights="weight")
    m, risk, weight = pilot.impute(rows), pilot.predict(rows), rows["weight"]
    x = np.c_[np.ones(1200), rows[["a", "b", "c"]]]
    pulls = np.linalg.solve((x.T * (weight * risk * (1 - risk)).to_numpy()) @ x, x.T)
    noise = pilot._record.estimate.noise[0] * m * (1 - m)
    after, now = (pulls**2 @ (weight**2 * ((m - risk) ** 2 + noise / pi)) for pi in (0.45, 0.2))
    expected = pilot.select_labels(labeled, unlabeled, 300).expected["se_random"]
    np.testing.assert_allclose(expected, pilot.bse * np.sqrt(after / now), rtol=1e-5)


def test_a_prevalence_is_served_by_the_least_certain_rows(study):
    _, labeled, unlabeled, _ = study
    pilot = sas.fit("y ~ 1 | s", labeled, unlabeled)
    wave = pilot.select_labels(labeled, unlabeled, 300)
    rest = pd.concat([wave.selected, wave.unlabeled])
    doubt = -abs(pilot.impute(rest) - 0.5)
    assert rest["label_prob"][doubt.sort_values().index].is_monotonic_increasing
    assert wave.expected.loc["Intercept", "se"] < wave.expected.loc["Intercept", "se_random"]


def test_two_waves_lose_nothing_and_keep_the_chances_right(study):
    rows, labeled, unlabeled, res = study
    for count in (200, 100):
        wave = res.select_labels(labeled, unlabeled, count, random_state=count)
        assert len(wave.selected) == count
        rest = pd.concat([wave.selected, wave.unlabeled]).loc[unlabeled.index]
        pd.testing.assert_frame_equal(
            rest.drop(columns="label_prob"), unlabeled.drop(columns="label_prob", errors="ignore")
        )
        before = unlabeled.get("label_prob", 0.05)
        assert ((rest["label_prob"] - before) / (1 - before)).sum() == pytest.approx(count)
        labeled, unlabeled = (
            pd.concat([wave.labeled, wave.selected.assign(y=rows["y"])]),
            wave.unlabeled,
        )
        res = sas.fit(NUMERIC, labeled, unlabeled, label_prob="label_prob")
    assert "label_prob" not in study[1]
    with pytest.warns(sas.SASWarning) as caught:
        sas.fit(NUMERIC, labeled, unlabeled)
    assert "not told to use it" in str(caught[0].message)
    assert "100 charts to review, beside 350 labeled and 2,550 unlabeled" in repr(wave)
    np.testing.assert_array_less(
        abs(res.params - sas.fit_supervised(NUMERIC, rows).params) / res.bse, 3
    )


def test_each_row_is_drawn_with_its_chance():
    rng = np.random.default_rng(0)
    chances = wave_chances(np.r_[0, np.arange(8), 1000], np.full(10, 0.1), np.ones(10, bool), 4)
    draws = np.array([draw_exactly(chances, 4, rng) for _ in range(4000)])
    assert (draws.sum(axis=1) == 4).all()
    assert (chances.min(), chances.max()) == pytest.approx((0.08, 0.88))
    np.testing.assert_allclose(draws.mean(axis=0), chances, atol=4 * 0.5 / np.sqrt(4000))


def test_heavier_rows_are_favoured_and_incomplete_ones_never_chosen():
    labeled, unlabeled = panel()
    unlabeled.loc[300:399, "a"] = np.nan
    pilot = quietly(sas.fit, NUMERIC, labeled, unlabeled, weights="weight")
    assert len(pilot.select_labels(labeled, unlabeled, 860).unlabeled.dropna()) == 0
    wave = pilot.select_labels(pl.from_pandas(labeled), pl.from_pandas(unlabeled), 200)
    assert wave.selected["weight"].mean() > wave.unlabeled["weight"].mean() + 0.3


def test_what_cannot_be_chosen_for_is_refused(study):
    _, labeled, unlabeled, pilot = study
    for res, frames, count, message in [
        (pilot, (labeled, unlabeled), 2851, "from 1 to 2850"),
        (pilot, (labeled, unlabeled[:100]), 10, "needs the frames of this fit"),
        (pilot, (pd.concat([labeled] * 2), unlabeled), 10, "needs the frames of this fit"),
        (pilot, (unlabeled.drop(columns="y", errors="ignore"), None), 10, "Pass two frames"),
        (pilot, (labeled.assign(label_prob=0.1), unlabeled), 10, "which this fit did not use"),
        (sas.fit(NUMERIC, *panel(), cluster="patient"), panel(), 321, "from 1 to 320"),
        (sas.fit(NUMERIC, *panel(), lambda_direction=0.05), panel(), 10, "exact direction"),
    ]:
        with pytest.raises(sas.SASError, match=message):
            res.select_labels(*frames, count)
