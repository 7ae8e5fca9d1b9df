"""The Cox fit against statsmodels, against its definition, and against the fit to all the rows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._estimator.completed.cox import CoxScore
from sas_glm._inference.variance import Blend

from ..helpers import quietly
from .cohorts import MODEL, NAMES, REVIEWED, by_definition, cohort, fit, frames, phreg

TIMES = {
    "distinct": lambda time: time,
    "heavy ties": lambda time: np.ceil(time / 3),
    "zeros": np.floor,
    "all equal": lambda time: 0 * time,
}


@pytest.mark.parametrize("coarsen", TIMES.values(), ids=TIMES)
@pytest.mark.parametrize("kind", ["labels alone", *REVIEWED])
def test_with_every_row_labeled_it_is_breslows_fit(kind, coarsen):
    rows = cohort(500).assign(time=lambda r: coarsen(r["time"]), read=True, chance=1.0)
    if kind == "labels alone":
        ours = quietly(sas.fit_supervised, MODEL, rows, family="cox", cov_type="paper")
    else:  # There must be one unlabeled row, which is given next to no weight.
        extra = rows[:1].assign(read=False, weight=1e-9)
        both = pd.concat([rows.assign(weight=1.0), extra], ignore_index=True)
        ours = quietly(fit, both, kind, weights="weight", cov_type="paper")
    theirs = phreg(rows.assign(time=rows["time"] + 1))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-5)
    scores, information = by_definition(rows, theirs.params, np.ones(len(rows)))
    np.testing.assert_allclose(np.linalg.inv(information), theirs.cov_params(), rtol=1e-6)
    influence = scores @ theirs.cov_params()
    np.testing.assert_allclose(ours.cov_params(), influence.T @ influence, rtol=1e-4)


@pytest.mark.parametrize("cluster", [None, "patient"])
def test_the_labels_alone_are_the_weighted_fit_with_its_sandwich(cluster):
    rows = cohort(400, 100).round({"time": 1})
    design = {"weights": "weight", "label_prob": "chance", "cluster": cluster}
    ours = sas.fit_supervised(MODEL, rows, family="cox", cov_type="paper", **design)
    weight = (rows["weight"] / rows["chance"]).to_numpy()
    scores, information = by_definition(rows, ours.params.to_numpy(), weight)
    influence = pd.DataFrame(weight[:, None] * scores @ np.linalg.inv(information))
    np.testing.assert_allclose(influence.sum() / ours.bse.to_numpy(), 0, atol=1e-5)
    influence = influence.groupby(rows[cluster] if cluster else rows.index).sum()
    np.testing.assert_allclose(ours.cov_params(), influence.T @ influence, rtol=1e-5)


def test_an_offset_is_a_known_part_of_the_log_hazard():
    rows = cohort(400)
    ours = sas.fit_supervised(f"{MODEL} + offset(stand_in)", rows, family="cox")
    theirs = phreg(rows, offset=rows["stand_in"].to_numpy())
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-5)


@pytest.mark.parametrize("kind", REVIEWED)
def test_a_competing_event_is_censoring(kind):
    rows = cohort().assign(died=lambda r: (r["event"] == 0) & (r["followed"] < 3))
    competing = fit(rows, kind, "Surv(time, event, competing=died) ~ drug + age")
    pd.testing.assert_frame_equal(competing.tidy(), fit(rows, kind).tidy())


@pytest.mark.parametrize("kind", REVIEWED)
def test_perfect_surrogates_give_the_fit_to_all_rows(kind):
    rows = cohort(3000, 500).assign(followed=lambda r: r["time"], stand_in=lambda r: r["drug"])
    rows = rows.assign(coded=rows["event"], to_code=np.random.default_rng(0).normal(size=3000))
    ours, theirs = quietly(fit, rows, kind, lambda_imputation=1e-4), phreg(rows)
    np.testing.assert_array_less(abs(ours.params - theirs.params) / theirs.bse, 0.3)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.1)


@pytest.fixture(scope="module")
def large():
    """The fit to all rows is ours, which the tests above vouch for, as statsmodels' is slow."""
    rows = cohort(30_000, 6000, effect=1.2)
    return rows, sas.fit_supervised(MODEL, rows, family="cox")


@pytest.mark.parametrize("kind", REVIEWED)
def test_the_labels_correct_an_imputer_that_was_shrunk_too_far(large, kind):
    rows, everyone = large
    ours = fit(rows, kind, lambda_imputation=0.06)
    beyond_everyones = np.sqrt(ours.bse**2 - everyone.bse**2)
    np.testing.assert_array_less(abs(ours.params - everyone.params), 3 * beyond_everyones)


def errors_with(blend, call, monkeypatch, long_tails=False):
    monkeypatch.setattr(Blend, "of", lambda *_: blend)
    monkeypatch.setattr(CoxScore, "has_long_tails", long_tails)
    return quietly(call).bse


@pytest.mark.parametrize("kind", ["labels alone", *REVIEWED])
def test_the_models_variance_is_the_observed_one_in_a_large_review(large, kind, monkeypatch):
    def call():
        if kind == "labels alone":
            return sas.fit_supervised(MODEL, frames(rows)[0], family="cox", label_prob="chance")
        return fit(rows, kind)

    rows, _ = large
    observed, model = (errors_with(Blend(share), call, monkeypatch) for share in (0, 1))
    np.testing.assert_allclose(model, observed, rtol=0.1)


def test_the_models_variance_allows_for_a_time_that_no_surrogate_gives(monkeypatch):
    # The model has one noise for all rows' times, which does not describe those that are capped.
    monkeypatch.setattr("sas_glm._estimator.completed.endings.MOST_EXPECTED", np.inf)
    call = partial(fit, cohort(6000, 1500).assign(event=1), lambda_imputation=1)
    np.testing.assert_allclose(*(errors_with(Blend(s), call, monkeypatch) for s in (0, 1)), 0.15)


@pytest.mark.parametrize("times_observed", [0.5, 1.3, 4])
def test_the_blend_is_raised_to_its_larger_part_by_at_most_a_half(times_observed, monkeypatch):
    call = partial(sas.fit_supervised, "Surv(time, event) ~ age", cohort(200), family="cox")
    observed, model = (errors_with(Blend(s), call, monkeypatch).item() ** 2 for s in (0, 1))
    # A design effect multiplies the model's variance alone.
    blend = Blend(0.2, 1.1, design_effects=times_observed * observed / model)
    found = errors_with(blend, call, monkeypatch, long_tails=True).item() ** 2
    blended = 0.8 + 0.2 * times_observed
    expected = 1.1 * observed * min(max(times_observed, 1), 1.5 * blended)
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_plan_expects_of_each_row_what_breslows_hazard_does():
    rows = cohort(500)
    baseline_hazard = sas.fit_supervised(MODEL, rows, family="cox")._record.estimate.baseline_hazard
    theirs, x = phreg(rows), rows[NAMES].to_numpy()
    ratio, time = np.exp((x - x.mean(axis=0)) @ theirs.params), rows["time"].to_numpy()
    jumps = rows["event"].to_numpy() / ((time >= time[:, None]) @ ratio)
    expected = ratio * ((time <= time[:, None]) @ jumps)
    assert np.abs(baseline_hazard.followed(ratio, time) - expected).mean() < 0.03 * expected.mean()


def test_a_case_cohort_sample_alone_is_not_given_the_variance_of_a_random_one():
    rows = cohort(20_000).assign(event=lambda r: r["event"] * (r["time"] < 0.2))
    rows["time"], rows["chance"] = rows["time"].clip(upper=0.2), np.where(rows["event"], 1, 0.01)
    read = rows[(rows["event"] == 1) | (rows.index % 100 == 0)]
    calibrated, plain = (
        sas.fit_supervised(MODEL, read, family="cox", label_prob="chance", cov_type=kind).bse
        for kind in ("calibrated", "paper")
    )
    np.testing.assert_allclose(calibrated, plain, rtol=0.1)


def start_from(coef, scale, monkeypatch):
    scaled = np.r_[0, coef * scale]
    monkeypatch.setattr("sas_glm._estimator.completed.cox._solve", lambda *_: (scaled, 1))


def augmented_influence(rows, coef, cap):
    """Each row's part in a Newton step from `coef`, if the imputations ignore the surrogates."""
    read, x = rows[rows["read"]], rows[NAMES].to_numpy()
    ratio, stands_for = np.exp(x @ coef), (rows["read"] / rows["chance"]).to_numpy()
    times, events = np.sort(read["time"]), rows[rows["read"] & (rows["event"] == 1)]
    at_risk = (rows["time"].to_numpy() >= events[["time"]].to_numpy()) * stands_for * ratio
    means, jumps = at_risk @ x / at_risk.sum(1)[:, None], 1 / events["chance"] / at_risk.sum(1)

    def parts(i, time, event, cap=np.inf):
        centred, exposed = x[i] - means, ratio[i] * (jumps * (events["time"] <= time)).to_numpy()
        here = (rows["time"].to_numpy() >= min(time, times[-1])) * stands_for * ratio
        beyond = max(exposed.sum() / cap, 1)
        score = event * (x[i] - here @ x / here.sum()) - exposed @ centred / beyond
        return np.c_[score, centred.T * exposed @ centred * (beyond == 1)]

    def imputed_endings(fold):
        for event, own in read[read["fold"] != fold].groupby("event"):
            mean = np.average(own["time"], weights=1 / own["chance"])
            yield np.sum(1 / own["chance"]), times[np.argmin(abs(times - mean))], event

    terms, endings = [], [list(imputed_endings(fold)) for fold in range(3)]
    for i, row in rows.iterrows():
        own = endings[row["fold"]]
        phi = np.average([parts(i, *e[1:], cap) for e in own], axis=0, weights=[e[0] for e in own])
        terms.append(phi + stands_for[i] * (parts(i, row["time"], row["event"]) - phi))
    return np.array(terms)[:, :, 0] @ np.linalg.inv(np.sum(terms, axis=0)[:, 1:])


@pytest.mark.parametrize("cap", [np.inf, 0.6])
def test_it_is_two_steps_along_the_augmented_score(cap, monkeypatch):
    rows, start = cohort(600, 200).assign(fold=lambda r: r.index % 3), np.array([0.5, 0.03])
    monkeypatch.setattr("sas_glm._estimator.completed.endings.MOST_EXPECTED", cap)
    monkeypatch.setattr("sas_glm._estimator.completed.endings._FEWEST_TO_FIT", np.inf)
    monkeypatch.setattr("sas_glm._estimator.completed.driver._LEAST_CURVATURE", 1e9)
    start_from(start, rows[NAMES].std(ddof=0), monkeypatch)
    ours = quietly(fit, rows, folds="fold", lambda_imputation=10, cov_type="paper")

    nearer = start + augmented_influence(rows, start, cap).sum(axis=0)
    influence = augmented_influence(rows, nearer, cap)
    np.testing.assert_allclose(ours.params, nearer + influence.sum(axis=0), rtol=1e-6)
    np.testing.assert_allclose(ours.cov_params(), influence.T @ influence, rtol=1e-6)


def test_a_code_that_dates_nothing_leaves_strong_effects_unbiased():
    rng, size, slopes = np.random.default_rng(0), 12_000, np.array([1.5, 1.0])
    rows = pd.DataFrame({"drug": rng.integers(0, 2, size), "age": rng.normal(size=size)})
    onset, lost = rng.exponential(np.exp(-rows @ slopes)), rng.uniform(1, 10, size)
    rows = rows.assign(time=np.minimum(onset, lost), event=1 * (onset < lost))
    rows["coded"] = rows["event"] ^ (rng.random(size) < 0.08)
    labeled, unlabeled = rows[:3000], rows[3000:].drop(columns=["time", "event"])
    ours = quietly(sas.fit, f"{MODEL} | coded", labeled, unlabeled, family="cox")
    alone = sas.fit_supervised(MODEL, labeled, family="cox")
    np.testing.assert_array_less(abs(ours.params - slopes), 3 * alone.bse)
    np.testing.assert_array_less(ours.bse, 1.5 * alone.bse)


@pytest.mark.parametrize("start", [[0.6, 0.03], [0.0, 0.0]], ids=["close", "far"])
def test_a_reviewed_covariates_sandwich_is_taken_along_the_step(start, monkeypatch):
    """`cov_type="paper"` takes it where the step starts, which this test can set."""
    rows = cohort()
    scale = fit(rows, "covariate")._record.scaling.scale[1:3]
    # The model's variance has a share, so it is made to equal what was observed.
    monkeypatch.setattr(Blend, "of", lambda *_: Blend(share=0.2))
    monkeypatch.setattr(Blend, "weights", (1.0, 0.0))
    start_from(start, scale, monkeypatch)
    ours = quietly(fit, rows, "covariate")
    start_from(start + 0.8 * (ours.params - start), scale, monkeypatch)
    there = quietly(fit, rows, "covariate", cov_type="paper")
    np.testing.assert_allclose(ours.bse, there.bse, rtol=1e-6)


@pytest.mark.parametrize("size", [100, 150, 200, 400])
def test_a_fit_with_no_censored_row_can_be_saved(size, tmp_path):
    """The labels' shares can add up to a little over one."""
    res = quietly(sas.fit_supervised, MODEL, cohort(size).assign(event=1), family="cox")
    res.save(tmp_path / "model")
    pd.testing.assert_frame_equal(sas.load(tmp_path / "model").tidy(), res.tidy())


def test_one_unlabeled_row_with_an_extreme_covariate_does_not_swamp_the_rest():
    rows = cohort(3000, 400)
    plain, place = fit(rows), rows.index[~rows["read"] & (rows["coded"] == 0)][0]
    rows.loc[place, "age"] = rows["age"].mean() + 20 * rows["age"].std()
    extreme = quietly(fit, rows)
    np.testing.assert_array_less(abs(extreme.params - plain.params), plain.bse)
    np.testing.assert_array_less(extreme.bse, 1.5 * plain.bse)


def test_a_plan_caps_what_it_expects_of_a_row():
    rows = cohort(500)
    estimate = fit(rows)._record.estimate
    w = np.eye(1, estimate.baseline_hazard.times.shape[1])
    expected, _ = estimate.baseline_hazard.imputed(np.array([1e6]), w, np.array([0.3]), lambda m: m)
    assert expected == pytest.approx(2)


def test_merging_the_times_of_very_many_events_changes_little(large, monkeypatch):
    rows, _ = large
    assert rows["event"].sum() > 10_000
    merged = fit(rows, "covariate")
    monkeypatch.setattr("sas_glm._estimator.completed.risk_sets.MOST_TIMES", len(rows))
    exact = fit(rows, "covariate")
    gap = abs(merged.params - exact.params) / exact.bse
    assert 0 < gap.max() < 0.05


def test_a_huge_effect_of_a_rare_exposure_is_found():
    rows = cohort(5000)
    rows["drug"] = 1.0 * (rows.index < 3)
    rows.loc[:2, ["time", "event"]] = np.c_[np.linspace(0.0001, 0.005, 3), np.ones(3)]
    ours = quietly(sas.fit_supervised, MODEL, rows, family="cox").params.to_numpy()
    scores, information = by_definition(rows, ours, np.ones(len(rows)))
    assert ours[0] > 7
    np.testing.assert_allclose(np.linalg.solve(information, scores.sum(axis=0)), 0, atol=1e-6)
