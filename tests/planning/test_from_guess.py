import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import sas_glm as sas

from ..helpers import cohort, panel, quietly

FORMULA = "guess ~ a + b"


@pytest.fixture
def rows():
    rows = panel(n=1200)[0]
    return rows.assign(guess=np.where(rows["s"] > 2, 0.7, 0.1))


def by_hand(rows, chance, unit, weight):
    """The coefficients' standard errors, and each unit's worth for the standardised slopes."""
    x, m = sm.add_constant(rows[["a", "b"]]).to_numpy(), rows["guess"].to_numpy()
    mu = sm.GLM(m, x, sm.families.Binomial(), var_weights=weight).fit().mu
    pull = weight[:, None] * x @ np.linalg.inv(x.T * (weight * mu * (1 - mu)) @ x)
    known, noise = (
        pd.DataFrame(pull * v[:, None]).groupby(unit).sum().to_numpy() ** 2
        for v in (m - mu, np.sqrt(m * (1 - m)))
    )
    variances = np.diag(np.cov(x[:, 1:].T, aweights=weight, bias=True))
    return np.sqrt((known + noise / np.c_[chance]).sum(axis=0)), np.sqrt(noise[:, 1:] @ variances)


@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"cluster": "patient"}])
def test_the_plan_and_the_wave_follow_their_formulas(rows, options):
    unit = rows["patient"].to_numpy() if "cluster" in options else np.arange(len(rows))
    weight, count = rows["weight"].to_numpy() ** ("weights" in options), unit.max() + 1
    plan = sas.plan_study(FORMULA, rows, **options)
    at_random, worth = by_hand(rows, np.full(count, 40 / count), unit, weight)
    np.testing.assert_allclose(plan.plan_labels(40)["se"], at_random, rtol=1e-6)

    wave = plan.select_labels(40)
    both = pd.concat([wave.selected, wave.unlabeled]).sort_index()
    chance = both["label_prob"].groupby(unit).mean()
    np.testing.assert_allclose(both["label_prob"], chance.to_numpy()[unit])
    np.testing.assert_allclose(chance, 32 * worth / worth.sum() + 8 / count, rtol=1e-5)
    expected = np.c_[by_hand(rows, chance, unit, weight)[0], at_random]
    np.testing.assert_allclose(wave.expected, expected, rtol=1e-6)
    assert (len(wave.labeled), len(set(unit[wave.selected.index]))) == (0, 40)
    assert not set(unit[wave.selected.index]) & set(unit[wave.unlabeled.index])


def test_the_number_for_a_width_gives_that_width(rows):
    plan = sas.plan_study(FORMULA, rows)
    needed = int(plan.plan_labels(width=0.5, terms="b").loc["b", "n_labeled"])
    fewer, enough = 2 * 1.959964 * plan.plan_labels([needed - 1, needed], terms="b")["se"]
    assert fewer > 0.5 >= enough


@pytest.mark.parametrize("cluster", [None, "patient"])
def test_two_waves_from_no_labels(rows, cluster):
    count, options = (60 if cluster else 200), {"label_prob": "label_prob", "cluster": cluster}
    first = sas.plan_study(FORMULA, rows, cluster=cluster).select_labels(count)
    one_frame = pd.concat([first.selected, first.unlabeled.assign(y=np.nan)]).sort_index()
    pilot = sas.fit("y ~ a + b | s", one_frame, **options)
    second = pilot.select_labels(one_frame, count, random_state=1)
    from_two = pilot.select_labels(first.selected, first.unlabeled, count, random_state=1)
    assert second.selected["label_prob"].equals(from_two.selected["label_prob"])
    reviewed = pd.concat([second.labeled, second.selected.assign(y=rows["y"])])
    assert (reviewed[cluster].nunique() if cluster else len(reviewed)) == 2 * count
    res = sas.fit("y ~ a + b | s", reviewed, second.unlabeled, **options)
    np.testing.assert_allclose(res.bse, second.expected["se"], rtol=0.3)
    assert repr(second).startswith(f"{count} patients (" if cluster else f"{count} charts")
    with pytest.warns(sas.SASWarning) as caught:
        sas.fit("y ~ a + b | s", reviewed, first.unlabeled, **options)
    assert any("count twice" in str(warning.message) for warning in caught)


def test_a_guess_can_be_an_expression_of_the_covariates_or_a_constant(rows):
    rows = rows.assign(guess=0.1 + 0.5 * rows["flag"], flat=0.2)
    tables = [
        sas.plan_study(f"{left} ~ a + flag", rows).plan_labels()
        for left in ("guess", "I(0.1 + 0.5 * flag)")
    ]
    pd.testing.assert_frame_equal(*tables)
    flat = sas.plan_study("flat ~ 1", rows).plan_labels(300)
    assert flat.to_numpy() == pytest.approx(1 / np.sqrt(300 * 0.2 * 0.8))


def test_a_certain_guess_leaves_everyone_a_chance(rows):
    with pytest.warns(sas.SASWarning, match="exactly 0 or 1 on 1,200 rows"):
        wave = sas.plan_study("I(s > 2) ~ a + b", rows).select_labels(120)
    assert wave.unlabeled["label_prob"].min() >= 0.2 * 120 / 1200


def test_incomplete_rows_are_never_chosen_and_polars_comes_back(rows):
    rows.loc[:99, "a"] = np.nan
    with pytest.warns(sas.SASWarning, match="Dropped 100 of 1,200 rows of cohort_df"):
        wave = sas.plan_study(FORMULA, pl.from_pandas(rows)).select_labels(300)
    assert (wave.selected["a"].null_count(), wave.unlabeled["label_prob"].is_nan().sum()) == (
        0,
        100,
    )
    res = quietly(sas.fit, "y ~ a + b | s", wave.selected, wave.unlabeled, label_prob="label_prob")
    assert (res.n_labeled, res.n_unlabeled) == (300, 800)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: sas.plan_study("I(100 * guess) ~ a", r), "from 0 to 1, and not a percentage"),
        (lambda r: sas.plan_study("site ~ a", r), "one column of numbers"),
        (lambda r: sas.plan_study("gues ~ a", r), "cohort_df has no column 'gues'"),
        (lambda r: sas.plan_study(FORMULA, r[:20]), "10 patients for each coefficient"),
        (lambda r: sas.plan_study(FORMULA, r).select_labels(1201), "from 1 to 1200"),
        (lambda r: sas.plan_study(FORMULA, r, cluster="patient").plan_labels(401), "400 patients"),
        (lambda r: sas.plan_study(FORMULA, r.assign(label_prob=1)).select_labels(9), "already"),
        (lambda r: sas.fit("y ~ a | s", r.assign(y=np.nan)), "sas.plan_study"),
        (lambda r: sas.fit("y ~ a | s", r.drop(columns="y")), "sas.plan_study"),
    ],
)
def test_what_cannot_be_planned_is_refused(rows, call, message):
    with pytest.raises(sas.SASError, match=message):
        call(rows)


def test_a_width_table_explains_itself_and_its_range_narrows_with_the_pilot():
    ranges = []
    for n in (100, 800):
        pilot = sas.fit("y ~ a + b | s", *cohort(n=n, total=20_000))
        table = pilot.plan_labels(width=0.2, terms="b")
        assert f"from {n} labels now, to a width of 0.2" in repr(table)
        low, needed, high = table.loc["b", ["n_labeled_low", "n_labeled", "n_labeled_high"]]
        assert low < needed < high
        ranges.append(high / low)
    assert ranges[0] > 1.5 * ranges[1]


def test_a_fit_with_clusters_plans_in_patients():
    labeled, unlabeled = panel()
    res = sas.fit("y ~ a + b | s", labeled, unlabeled, cluster="patient")
    np.testing.assert_allclose(res.plan_labels(n_patients=80)["se"], res.bse)
    table = res.plan_labels(width=0.4, terms="b")
    assert table.loc["b", "n_patients"] == np.ceil(table.loc["b", "n_labeled"] / 3)


def test_the_frame_may_change_after_the_plan_is_made(rows):
    plan = sas.plan_study(FORMULA, rows)
    before = plan.select_labels(100).selected
    rows.loc[:, :] = rows[::-1].set_axis(rows.index)
    rows.index += 1
    pd.testing.assert_frame_equal(plan.select_labels(100).selected, before)


def test_a_later_fit_says_why_a_chance_is_missing(rows):
    rows.loc[:9, "guess"] = np.nan
    wave = quietly(sas.plan_study, FORMULA, rows).select_labels(200)
    with pytest.raises(sas.SASError, match="lacked a covariate or a guess"):
        sas.fit("y ~ a + b | s", wave.selected, wave.unlabeled, label_prob="label_prob")
