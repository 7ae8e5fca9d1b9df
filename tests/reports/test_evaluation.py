"""`evaluate`, against scikit-learn, statsmodels and direct sums over the rows."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn import metrics
from statsmodels.stats.proportion import proportion_confint

import sas_glm as sas
from sas_glm._measures.bins import ScoreBinner

from ..helpers import FIXED, NUMERIC, cohort, panel, reference_for, summary_value
from ..lasso.test_lassos import GLMS

pytestmark = pytest.mark.filterwarnings(
    "ignore:cov_type not fully supported", "ignore:There are no unlabeled rows"
)


def scored(frame, family="binomial"):
    eta = 0.05 * (frame["a"] - 50) - 0.4 * frame["b"]
    means = {"binomial": special.expit(eta), "gaussian": 20 + 2 * eta, "poisson": np.exp(eta)}
    return frame.assign(score=means[family].round(3))


@pytest.fixture(scope="module")
def rows():
    return scored(panel(n=1200)[0])


def by_hand(y, score, weight, cut=0.4):
    """Each measure, from an outcome that may be fractional."""
    flagged, events, others = score >= cut, weight * y, weight * (1 - y)
    pairs = (score[:, None] > score) + 0.5 * (score[:, None] == score)
    return {
        "prevalence": events.sum() / weight.sum(),
        "auc": events @ pairs @ others / events.sum() / others.sum(),
        "brier": (events @ (1 - score) ** 2 + others @ score**2) / weight.sum(),
        "sensitivity": events[flagged].sum() / events.sum(),
        "specificity": others[~flagged].sum() / others.sum(),
        "ppv": events[flagged].sum() / weight[flagged].sum(),
        "npv": others[~flagged].sum() / weight[~flagged].sum(),
        "net_benefit": (events - others * cut / (1 - cut))[flagged].sum() / weight.sum(),
    }


def sandwich(measure, weight, cluster):
    """Standard errors, from the numerical derivative in each cluster's weight."""
    base = np.array(list(measure(weight).values()))
    moved = (measure(weight * (1 + 1e-6 * (cluster == c))) for c in np.unique(cluster))
    return np.linalg.norm([(list(m.values()) - base) / 1e-6 for m in moved], axis=0)


def tables(found, cut=0.4):
    return pd.concat([found.metrics[:3], found.at_thresholds([cut]).loc[cut]])


def test_with_every_row_labeled_it_agrees_with_scikit_learn(rows):
    y, score, weight = rows["y"], rows["score"], {"sample_weight": rows["weight"]}
    expected = [
        np.average(y, weights=rows["weight"]),
        metrics.roc_auc_score(y, score, **weight),
        metrics.brier_score_loss(y, score, **weight),
        *(metrics.recall_score(y, score >= 0.4, pos_label=k, **weight) for k in (1, 0)),
        *(metrics.precision_score(y, score >= 0.4, pos_label=k, **weight) for k in (1, 0)),
    ]
    found = tables(sas.evaluate("y ~ score | s", rows, weights="weight"))
    np.testing.assert_allclose(found["estimate"][:7], expected)
    assert list(found) == ["estimate", "std_err", "ci_lower", "ci_upper"]


@pytest.mark.parametrize(("cluster", "tolerance"), [(None, 1e-4), ("patient", 0.02)])
def test_standard_errors_are_those_of_the_influence_functions(rows, cluster, tolerance):
    rows = rows[:360].assign(y=lambda f: f.groupby("patient")["y"].transform("first"))
    found = tables(sas.evaluate("y ~ score", rows, weights="weight", cluster=cluster))
    y, score, weight = (rows[name].to_numpy() for name in ("y", "score", "weight"))
    np.testing.assert_allclose(found["estimate"], list(by_hand(y, score, weight).values()))
    units = rows[cluster].to_numpy() if cluster else np.arange(360)
    expected = sandwich(lambda w: by_hand(y, score, w), weight, units)
    np.testing.assert_allclose(found["std_err"], expected, rtol=tolerance)


@pytest.mark.parametrize("family", list(GLMS))
def test_calibration_agrees_with_statsmodels(family):
    rows = scored(cohort(family, n=1200)[0], family)
    found = sas.evaluate("y ~ score", rows, family=family, alpha=0.1)
    eta = GLMS[family].link(rows["score"])
    level = sm.GLM(rows["y"], np.ones(1200), GLMS[family], offset=eta).fit(cov_type="HC0")
    line = sm.GLM(rows["y"], sm.add_constant(eta), GLMS[family]).fit(cov_type="HC0")
    expected = [np.c_[g.params, g.bse, g.conf_int(0.1)][-1] for g in (level, line)]
    np.testing.assert_allclose(found.metrics[-2:], expected, rtol=1e-5)

    rows["score"] += np.arange(1200) * 1e-9
    groups = rows.groupby(pd.qcut(rows["score"], 4), observed=True)
    table = sas.evaluate("y ~ score", rows, family=family).calibration(4)
    np.testing.assert_allclose(table[["predicted", "estimate"]], groups[["score", "y"]].mean())
    np.testing.assert_allclose(table["std_err"], groups["y"].sem(ddof=0))
    assert (list(table.index), list(table["share"])) == ([1, 2, 3, 4], [0.25] * 4)


@pytest.mark.parametrize(("family", "power"), [("gaussian", 0), ("poisson", 1)])
@pytest.mark.parametrize("away", [0, 0.4])
def test_measurements_and_counts_get_their_own_measures(family, power, away, monkeypatch):
    def of(*arguments, original=ScoreBinner.of):
        """The sums are taken around the labels' mean, which unlabeled rows move away from."""
        binner = original(*arguments)
        return replace(binner, constant=binner.constant + away)

    monkeypatch.setattr(ScoreBinner, "of", of)
    rows = scored(panel(family, n=1200)[0], family)[:240]
    found = sas.evaluate("y ~ score", rows, family=family, weights="weight", cluster="patient")

    def measure(weight):
        pair, options = (rows["y"], rows["score"]), {"sample_weight": weight, "power": power}
        return {
            "mean": np.average(rows["y"], weights=weight),
            "deviance": metrics.mean_tweedie_deviance(*pair, **options),
            "r2": metrics.d2_tweedie_score(*pair, **options),
        }

    weight = rows["weight"].to_numpy()
    assert found.metrics["estimate"][:3].to_dict() == pytest.approx(measure(weight))
    expected = sandwich(measure, weight, rows["patient"].to_numpy())
    np.testing.assert_allclose(found.metrics["std_err"][:3], expected, rtol=1e-3)
    with pytest.raises(sas.SASError, match="needs a binary outcome"):
        found.at_thresholds([1])


def test_proportions_get_wilsons_interval_even_with_no_event(rows):
    rows = rows.assign(y=rows["y"] * (rows["score"] >= 0.3))
    found, low = sas.evaluate("y ~ score", rows, alpha=0.2), rows["score"] < 0.3
    expected = proportion_confint(rows["y"].sum(), 1200, 0.2, "wilson")
    np.testing.assert_allclose(found.metrics.loc["prevalence"][2:], expected)
    expected = proportion_confint(low.sum(), low.sum(), 0.01, "wilson")
    np.testing.assert_allclose(found.at_thresholds(0.3, alpha=0.01).loc[0.3, "npv"][2:], expected)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_fit_is_evaluated_by_its_cross_fitted_scores_on_all_rows(family, tmp_path):
    frames = cohort(family)
    res = sas.fit(NUMERIC, *frames, folds="fold", family=family, **FIXED)
    ref = reference_for(*frames, family, (*FIXED.values(), 0))
    (m, eta, corrected), found = ref.out_of_fold(), res.evaluate()
    res.save(tmp_path / "model")
    pd.testing.assert_frame_equal(sas.load(tmp_path / "model").evaluate().metrics, found.metrics)
    # The variance made up where the labels show less noise than the model expects.
    errors, noise = (ref.y - m[:200]) ** 2, m * (1 - m) if family == "binomial" else np.ones(1200)
    shortfall = 5 * (errors.sum() / noise[:200].sum() * noise.sum() - 6 * errors.sum())
    se = np.sqrt(1200 * corrected.var() + max(shortfall, 0)) / 1200
    np.testing.assert_allclose(found.metrics.iloc[0, :2], [corrected.mean(), se], rtol=1e-4)
    if family == "binomial":
        expected = by_hand(corrected, ref.g(eta), np.ones(1200))
        np.testing.assert_allclose(tables(found)["estimate"], list(expected.values()), atol=3e-4)
        shown, accuracy = "AUC", metrics.roc_auc_score(ref.y, m[:200])
    else:
        guess = (m - eta) ** 2 + errors.mean()
        loss = guess.mean() + np.mean((ref.y - eta[:200]) ** 2 - guess[:200])
        assert found.metrics.loc["deviance", "estimate"] == pytest.approx(loss, rel=1e-4)
        slope = np.polyfit(eta, corrected, 1)[0]
        assert found.metrics.loc["calibration_slope", "estimate"] == pytest.approx(slope, abs=2e-3)
        shown, accuracy = "R-squared", metrics.r2_score(ref.y, m[:200])
    estimate, _, lower, upper = found.metrics.loc["auc" if family == "binomial" else "r2"]
    assert summary_value(res, f"Imputation {shown}:") == f"{accuracy:.3f}"
    assert summary_value(res, f"Risk model {shown}:") == f"{estimate:.3f}"
    assert summary_value(res, "Its 95% interval:") == f"{lower:.3f}, {upper:.3f}"


def test_a_group_with_no_labeled_event_keeps_an_honest_interval():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"score": rng.uniform(0.01, 0.3, 5000)})
    rows["y"] = rng.binomial(1, rows["score"]) * ((rows["score"] > 0.07) | (rows.index >= 300))
    lowest = sas.evaluate("y ~ score", rows[:300], rows[300:]).calibration().loc[1]
    assert 0 <= lowest["ci_lower"] <= lowest["estimate"] < 0.04 < lowest["ci_upper"] < 0.12


def test_surrogates_bring_it_nearer_to_all_the_labels_and_label_prob_is_heeded():
    rows = scored(cohort(n=20_000, total=20_000)[0])
    rows["s"] += 3 * rows["y"]
    rows["prob"] = np.where(rows["s"] > 3, 0.06, 0.01)
    chosen = np.random.default_rng(1).random(len(rows)) < rows["prob"]
    truth = sas.evaluate("y ~ score", rows).metrics["estimate"]
    both = sas.evaluate("y ~ score | s", rows[chosen], rows[~chosen], label_prob="prob").metrics
    alone = sas.evaluate("y ~ score", rows[chosen], label_prob="prob").metrics
    for found in (both, alone):
        np.testing.assert_array_less(abs(found["estimate"] - truth) / found["std_err"], 3)
    np.testing.assert_array_less(both["std_err"], 0.6 * alone["std_err"])


def test_groups_are_evaluated_apart(rows):
    found = sas.evaluate("y ~ score | s", rows, by="site")
    assert found.at_thresholds(0.4).index.names == ["site", "threshold", "metric"]
    for site, own in rows.groupby("site"):
        expected = sas.evaluate("y ~ score", own)
        pd.testing.assert_frame_equal(found.metrics.loc[site], expected.metrics)
        pd.testing.assert_frame_equal(found.calibration().loc[site], expected.calibration())
    with pytest.warns(sas.SASWarning, match=r"inform the groups True \(\d\)"):
        sas.evaluate("y ~ score", rows.assign(few=rows.index < 12), by="few")


def test_groups_with_few_clusters_warn(rows):
    rows = rows.assign(half=rows["patient"] < 200, clinic=rows["patient"] // 10)
    with pytest.warns(sas.SASWarning, match=r"labeled clusters inform.*\(20\).*\(20\)"):
        sas.evaluate("y ~ score", rows, by="half", cluster="clinic")


def test_a_rate_of_zero_has_no_deviance():
    rows = scored(cohort("poisson", n=1200)[0], "poisson")
    rows.loc[rows["y"].idxmax(), "score"] = 0
    found = sas.evaluate("y ~ score", rows, family="poisson").metrics["estimate"]
    assert found[["deviance", "r2"]].isna().all()


def test_every_source_gives_one_answer(tmp_path):
    labeled, unlabeled = map(scored, panel(whole=False))
    unlabeled.to_parquet(tmp_path / "rows")
    options = {"by": "flag", "cluster": "patient", "weights": "weight"}
    expected = sas.evaluate("y ~ score | s", labeled, unlabeled, **options).metrics
    for source in (tmp_path / "rows", dd.from_pandas(unlabeled, 3)):
        found = sas.evaluate("y ~ score | s", labeled, source, **options)
        pd.testing.assert_frame_equal(found.metrics, expected)


def test_points_and_flags_have_the_measures_that_they_can(rows):
    points = sas.evaluate("y ~ a", rows)
    assert points.metrics["estimate"].isna().tolist() == [False, False, True, True, True]
    assert points.metrics.loc["auc", "estimate"] == pytest.approx(
        metrics.roc_auc_score(rows["y"], rows["a"])
    )
    assert points.at_thresholds(55)["estimate"].isna().tolist() == [False] * 4 + [True]
    flag = sas.evaluate("y ~ I(s > 1)", rows)
    assert flag.metrics["estimate"].isna().tolist() == [False, False, False, True, True]
    ppv = flag.at_thresholds(0.5).loc[(0.5, "ppv"), "estimate"]
    assert ppv == pytest.approx(rows["y"][rows["s"] > 1].mean())


def test_an_offset_turns_a_rate_into_a_count():
    rows, options = scored(panel("poisson", n=1200)[0], "poisson"), {"family": "poisson"}
    found = sas.evaluate("y ~ score + offset(np.log(years))", rows, **options)
    counts = sas.evaluate("y ~ I(score * years)", rows, **options)
    same = ["mean", "deviance", "calibration_intercept"]
    pd.testing.assert_frame_equal(found.metrics.loc[same], counts.metrics.loc[same])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: sas.evaluate("y ~ score + a | s", r), "takes one score"),
        (lambda r: sas.evaluate("y ~ site", r), "score must be numbers"),
        (lambda r: sas.evaluate("y ~ score", r, by="sitte"), "Did you mean 'site'"),
        (lambda r: sas.evaluate("y ~ score", r, by=["site"]), "by must be the name"),
        (lambda r: sas.evaluate("y ~ score", r).at_thresholds([20]), "from 0 to 1"),
        (lambda r: sas.evaluate("y ~ score", r).at_thresholds([]), "at least one"),
        (lambda r: sas.evaluate("y ~ a", r).plot_net_benefit(), "score that is a risk"),
    ],
)
def test_bad_arguments(rows, call, message):
    with pytest.raises(sas.SASError, match=message):
        call(rows)


def band_at(ax, x):
    """The ends of the first shaded band at x."""
    corners = ax.collections[0].get_paths()[0].vertices
    return np.sort(corners[np.isclose(corners[:, 0], x), 1])[[0, -1]]


def test_the_plots_draw_the_tables(rows):
    found = sas.evaluate("y ~ score", rows)
    ax, auc = found.plot_roc(), found.metrics.loc["auc"]
    assert metrics.auc(*ax.lines[0].get_xydata().T) == pytest.approx(auc["estimate"], abs=2e-3)
    assert ax.get_legend().get_texts()[0].get_text() == "AUC {:.3f} ({:.3f} to {:.3f})".format(
        *auc.iloc[[0, 2, 3]]
    )
    assert ax.get_xlim() == ax.get_ylim() == (0, 1)

    ax, table = found.plot_calibration(4), found.calibration(4)
    assert list(table.columns[:3]) == ["predicted", "estimate", "std_err"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table[["predicted", "estimate"]])
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 1], table[["ci_lower", "ci_upper"]]
    )
    assert 0 == ax.get_ylim()[0] < table["ci_upper"].max() < ax.get_ylim()[1] < 0.9

    ax, table = (
        found.plot_net_benefit([0.2, 0.5]),
        found.at_thresholds([0.2, 0.5]).xs("net_benefit", level=1),
    )
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    np.testing.assert_allclose(band_at(ax, 0.5), table.loc[0.5][2:])
    np.testing.assert_allclose(
        ax.lines[1].get_ydata(), rows["y"].mean() - (1 - rows["y"].mean()) * np.array([0.25, 1])
    )
    assert list(ax.lines[2].get_ydata()) == [0, 0]
    assert found.plot_net_benefit().get_xlim()[1] == pytest.approx(
        rows["score"].quantile(0.99), abs=0.01
    )
    labels = sas.evaluate("y ~ score", rows, by="site").plot_calibration().get_legend().get_texts()
    assert [label.get_text() for label in labels] == ["site = east", "site = north", "site = west"]


def test_net_benefit_needs_a_risk_and_a_threshold_below_one(rows):
    for formula, cut in (("y ~ b", 0.5), ("y ~ score", 1)):
        table = sas.evaluate(formula, rows).at_thresholds(cut).loc[cut]
        assert table["estimate"][["sensitivity", "net_benefit"]].isna().tolist() == [False, True]
