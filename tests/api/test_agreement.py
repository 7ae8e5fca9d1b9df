"""`agreement`, against scikit-learn, `evaluate`, and sums that are written out here."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats
from sklearn import metrics
from sklearn.linear_model import LinearRegression

import sas_glm as sas

CAUSES = ["cancer", "heart", "injury"]
SIZE = 1200
pytestmark = pytest.mark.filterwarnings("ignore:Fewer than 10", "ignore:Only .* labeled rows are")


@pytest.fixture(scope="module")
def rows():
    rng, patient = np.random.default_rng(0), np.arange(SIZE) // 2
    cause = rng.choice(CAUSES, SIZE, p=[0.6, 0.3, 0.1])[patient]

    def model(right, others):
        return np.where(rng.random(SIZE) < right, cause, rng.choice(others, SIZE))

    table = pd.DataFrame({"cause": cause, "patient": patient, "fold": patient % 4})
    table = table.assign(old=model(0.5, [*CAUSES, "unclassified"]), new=model(0.8, CAUSES))
    table["weight"] = rng.integers(1, 4, SIZE)
    table["chance"] = np.where(table["old"] == "cancer", 0.1, 0.3)
    table["drawn"] = rng.random(SIZE) < table["chance"]
    return table.assign(y=1 * (cause == "heart"), code=1 * (table["old"] == "heart"))


def split(rows):
    return rows[rows["drawn"]], rows[~rows["drawn"]].drop(columns=["cause", "y"])


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize(("truth", "sources"), [("cause", ["old", "new"]), ("y", ["code"])])
def test_with_every_row_labeled_it_is_scikit_learns(rows, weights, truth, sources):
    found = sas.agreement(f"{truth} ~ {' + '.join(sources)}", rows, weights=weights)
    classes, options = sorted(set(rows[truth])), {"sample_weight": rows.get(weights)}
    for source in sources:
        pair = rows[truth], rows[source]
        expected = [
            metrics.accuracy_score(*pair, **options),
            metrics.cohen_kappa_score(*pair, **options),
            metrics.f1_score(*pair, labels=classes, average="macro", **options),
        ]
        np.testing.assert_allclose(found.metrics.loc[source, "estimate"], expected)
        ppv, recall, f1, _ = metrics.precision_recall_fscore_support(
            *pair, labels=classes, **options
        )
        passed = [metrics.recall_score(*(v != c for v in pair), **options) for c in classes]
        expected = np.c_[recall, passed, ppv, f1].ravel()
        np.testing.assert_allclose(found.by_class.loc[source, "estimate"], expected)
        answers = sorted(set(rows[source]))
        counts = metrics.confusion_matrix(*pair, labels=answers, **options)[: len(classes)]
        np.testing.assert_allclose(found.confusion(source), counts)
        assert [list(axis) for axis in found.confusion(source).axes] == [classes, answers]


def imputed_by_least_squares(rows):
    x = pd.get_dummies(rows[["old", "new"]], dtype=float, drop_first=True).to_numpy()
    y, imputed = pd.get_dummies(rows["cause"], dtype=float).to_numpy(), np.empty((SIZE, 3))
    for fold in range(4):
        held = (rows["fold"] == fold).to_numpy()
        train, weight = rows["drawn"].to_numpy() & ~held, rows["weight"] / rows["chance"]
        fit = LinearRegression().fit(x[train], y[train], weight[train])
        imputed[held] = fit.predict(x[held]).clip(0, 1)
    return y, imputed / imputed.sum(axis=1, keepdims=True)


def measures_of(counts):
    """From (classes and one more, answers). The last answer is no class."""
    cells = counts / counts.sum()
    right, true, given = cells.diagonal()[:3], cells.sum(axis=1)[:3], cells.sum(axis=0)[:3]
    kappa = (right.sum() - true @ given) / (1 - true @ given)
    return np.array([right.sum(), kappa, np.mean(2 * right / (true + given))])


def by_hand(rows, source, corrected):
    """The measures, and by finite differences their slope in each row's Ỹ; (3, rows, 4)."""
    given = pd.get_dummies(pd.Categorical(rows[source], [*CAUSES, "unclassified"])).to_numpy(float)
    counts = np.vstack([corrected.T * rows["weight"].to_numpy() @ given, np.zeros(4)])
    steps = 1e-3 * np.eye(16).reshape(16, 4, 4)
    slopes = [(measures_of(counts + h) - measures_of(counts - h)) / 2e-3 for h in steps]
    return measures_of(counts), np.einsum("cgm,ig->mic", np.reshape(slopes, (4, 4, 3)), given)


@pytest.mark.parametrize("cluster", [None, "patient"])
@pytest.mark.parametrize("cov_type", ["paper", "calibrated", "cautious"])
def test_the_estimates_and_their_variances(rows, cov_type, cluster):
    y, m = imputed_by_least_squares(rows)
    w, chance, drawn = (rows[name].to_numpy(float) for name in ("weight", "chance", "drawn"))
    errors = (y - m) * drawn[:, None]
    corrected = m + errors / chance[:, None]
    unit = rows[cluster].to_numpy() if cluster else np.arange(SIZE)

    def squares(terms):
        return np.sum(np.bincount(unit, terms) ** 2)

    effect = np.mean([max(squares(e) / (e @ e), 1) for e in errors.T * w / chance])
    heavy = drawn * (w / chance) ** 2
    noise = m * (1 - m) @ (heavy @ errors**2 / (heavy @ (m * (1 - m))))
    missed = effect * w * np.sqrt(1 - chance) / chance
    # A row that is imputed with certainty has no noise.
    noise /= np.maximum(np.sum(m * (1 - m), axis=1), 1e-12)

    def standard_error(slopes, of_difference=False):
        a, size = slopes[:, :3], np.ptp(slopes, axis=1)
        observed = squares(w * np.sum(a * corrected, axis=1))
        spread = np.sum(m * (a - np.sum(a * m, axis=1, keepdims=True)) ** 2, axis=1)
        beyond = noise * spread - np.sum(a * errors, axis=1) ** 2 / chance
        variance = observed + max(effect * w**2 * (1 / chance - 1) @ beyond, 0)
        floor = w @ (size**4 * missed**2) / (w @ size**2)
        rules = {
            "paper": observed,
            "calibrated": variance + floor if of_difference else max(variance, floor),
        }
        return np.sqrt(rules.get(cov_type, variance + floor))

    options = {"label_prob": "chance", "weights": "weight", "folds": "fold", "cluster": cluster}
    found = sas.agreement(
        "cause ~ old + new", *split(rows), imputer=LinearRegression(), cov_type=cov_type, **options
    )
    (old, of_old), (new, of_new) = (by_hand(rows, name, corrected) for name in ("old", "new"))
    table = pd.concat([found.metrics, found.differences])
    np.testing.assert_allclose(table["estimate"], [*old, *new, *new - old], rtol=1e-5)
    expected = [standard_error(slopes) for slopes in (*of_old, *of_new)]
    expected += [standard_error(slopes, of_difference=True) for slopes in of_new - of_old]
    np.testing.assert_allclose(table["std_err"], expected, rtol=1e-3)
    estimate, se, lower, _, p_value = found.differences.to_numpy().T
    np.testing.assert_allclose(lower, estimate - 1.959964 * se, rtol=1e-5)
    np.testing.assert_allclose(p_value, 2 * stats.norm.sf(abs(estimate) / se))


@pytest.mark.parametrize("cluster", [None, "patient"])
def test_two_classes_have_the_measures_of_evaluate(rows, cluster):
    options = {"label_prob": "chance", "cluster": cluster, "imputer": LinearRegression()}
    found = sas.agreement("y ~ code | weight", *split(rows), **options).by_class.loc["code"]
    expected = sas.evaluate("y ~ code | weight", *split(rows), **options).at_thresholds(1).loc[1]
    names = ["sensitivity", "specificity", "ppv"]
    for level, same in ((1, names), (0, ["specificity", "sensitivity", "npv"])):
        np.testing.assert_allclose(found.loc[level].loc[names], expected.loc[same], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The ppv of always", "ignore:always gives 1")
def test_a_source_that_always_says_yes_is_as_accurate_as_the_outcome_is_common(rows):
    """With a few heavy charts, so that missed cases stretch the interval."""
    rows = rows.assign(chance=np.where(rows["new"] == "heart", 0.5, 0.01), always=1)
    rows["drawn"] = np.random.default_rng(1).random(SIZE) < rows["chance"]
    found = sas.agreement("y ~ always | new", *split(rows), label_prob="chance")
    expected = sas.mean("y ~ 1 | new", *split(rows), label_prob="chance")
    np.testing.assert_allclose(found.metrics.iloc[0], expected.iloc[0, :4], rtol=1e-6)
    assert found.metrics["estimate"].iloc[1] == pytest.approx(0, abs=1e-9)


def test_kappa_has_the_interval_of_a_proportion(rows):
    estimate, se, *ends = sas.agreement("cause ~ new", rows).metrics.loc["new", "kappa"]
    share = (1 + estimate) / 2
    # Wilson's ends are where the score statistic is the critical value.
    for end in (1 + np.array(ends)) / 2:
        spread = se / 2 * np.sqrt(end * (1 - end) / (share * (1 - share)))
        assert abs(end - share) / spread == pytest.approx(1.959964, rel=1e-5)


def test_many_sources_have_the_measures_that_each_has_alone(rows):
    copies = {f"m{k}": rows["old"].where(rows.index % 9 > k, rows["new"]) for k in range(8)}
    rows = rows.assign(**copies)
    found = sas.agreement(f"cause ~ {' + '.join(copies)}", rows, cluster="patient")
    for name in ("m5", "m6", "m7"):
        alone = sas.agreement(f"cause ~ {name}", rows, cluster="patient")
        np.testing.assert_allclose(found.by_class.loc[name], alone.by_class)
        assert alone.differences.empty


def test_the_confusion_matrix_has_the_answers_counts_and_no_negative_cell(rows):
    rows = rows.assign(new=rows["new"].where(rows["cause"] != "injury", "injury"))
    found = sas.agreement("cause ~ new", *split(rows), label_prob="chance", n_repeats=2)
    table = found.confusion()
    assert table.min(axis=None) == 0
    np.testing.assert_allclose(table.sum(), rows["new"].value_counts()[CAUSES])
    assert np.trace(table) / SIZE == pytest.approx(found.metrics["estimate"].iloc[0])


@pytest.mark.parametrize(
    ("truth", "given"),
    [
        ([0, 1], [False, True]),
        (["no", "yes"], [0, 1]),
        ([False, True], ["No", "Yes"]),
        ([3, 7], ["3", "7"]),
        (["benign", "cancer"], ["benign", "cancer"]),
    ],
)
def test_the_codings_that_match(rows, truth, given):
    table = pd.DataFrame({"t": np.take(truth, rows["y"]), "s": np.take(given, rows["code"])})
    table["s"] = table["s"].astype(object).where(rows.index >= 60, "unclassified")
    found = sas.agreement("t ~ s", table)
    expected = np.mean((rows["y"] == rows["code"]) & (rows.index >= 60))
    assert found.metrics["estimate"].iloc[0] == pytest.approx(expected)
    assert list(map(repr, found.confusion().columns)) == list(map(repr, [*truth, "unclassified"]))
    assert "s gives 'unclassified' on 5% of the rows" in repr(found)


def test_a_share_of_reviewers_counts_as_their_votes(rows):
    votes = np.random.default_rng(0).random((SIZE, 3)) < 0.1 + 0.8 * rows[["y"]].to_numpy()
    found = sas.agreement("y ~ code", rows.assign(y=votes.mean(axis=1)))
    each = rows.loc[rows.index.repeat(3)].assign(y=1 * votes.ravel()).reset_index()
    expected = sas.agreement("y ~ code", each, cluster="index")
    for name in ("metrics", "by_class"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name))


@pytest.mark.filterwarnings("ignore:a gives 'benign'")
@pytest.mark.parametrize(("value", "other"), [(0, 1), (1, 0), ("cancer", "benign")])
def test_ten_labels_of_one_class_are_answered(value, other):
    table = pd.DataFrame({"a": [value] * 160 + [other] * 40, "b": [value, other] * 100})
    table["y"] = pd.Series(value, index=range(0, 150, 15))
    with pytest.warns(sas.SASWarning, match="all of one class, so kappa and macro_f1 are NaN"):
        found = sas.agreement("y ~ a + b", table)
    accuracy, ppv = found.metrics.loc["a", "accuracy"], found.by_class.loc["a", value, "ppv"]
    assert accuracy["estimate"] == pytest.approx(0.8)
    assert accuracy["ci_lower"] < 0.65
    assert ppv["estimate"] == pytest.approx(1)
    assert ppv["ci_lower"] < 0.8
    for part in (found.metrics, found.differences):
        assert list(part["estimate"].isna())[:3] == [False, True, True]
    assert found.by_class.loc["a", value, "specificity"].isna().all()
    assert f"The specificity of a is NaN for {value!r}, as" in repr(found)


@pytest.mark.filterwarnings("ignore:The labeled rows are all of one class", "ignore:code gives 1")
def test_charts_that_all_confirm_the_code_get_wilsons_interval():
    table = pd.DataFrame({"code": 1, "y": [1] * 30 + [np.nan] * 970})
    found = sas.agreement("y ~ code", table)
    for row in (found.metrics.loc["code", "accuracy"], found.by_class.loc["code", 1, "ppv"]):
        assert row["ci_lower"] == pytest.approx(30 / (30 + 1.959964**2))


def test_an_answer_that_is_never_given_has_no_ppv(rows):
    rows = rows.replace({"new": {"injury": "heart"}})
    with pytest.warns(sas.SASWarning, match="ppv of new is NaN for 'injury', as it never gives"):
        found = sas.agreement("cause ~ new", *split(rows), label_prob="chance")
    assert list(found.by_class["estimate"].isna()) == [False] * 10 + [True, False]
    assert found.metrics.notna().all(axis=None)


def test_the_same_answers_twice_do_not_differ(rows):
    rows = rows.assign(again=rows["new"])
    found = sas.agreement("cause ~ new + again", *split(rows), label_prob="chance")
    np.testing.assert_allclose(found.differences, [[0, 0, 0, 0, 1]] * 3, atol=1e-9)


def test_a_count_as_a_source_is_warned_of(rows):
    with pytest.warns(sas.SASWarning, match="gives 2, 3 on .* cut it"):
        sas.agreement("y ~ I(code * weight)", rows)


@pytest.mark.parametrize(
    ("call", "formula", "message"),
    [
        (sas.agreement, "cause ~ 1 | new", "one or more sources"),
        (sas.agreement, "cause ~ old:new", "one or more sources"),
        (sas.agreement, "cause ~ old + offset(weight)", "no offset"),
        (sas.agreement, "cause ~ code", "never gives a value that 'cause' has"),
        (sas.agreement, "y ~ chance", r"use sas.evaluate, or cut it, as in I\(chance >= 0.5\)"),
        (sas.agreement, "cause ~ I(new.str.title())", "'Cancer' where 'cause' has 'cancer'"),
        (sas.agreement, "patient ~ new", "looks like an ID or a measurement"),
        (sas.evaluate, "cause ~ new", "use sas.agreement"),
        (sas.mean, "I(cause == new) ~ 1 | new", r'use sas.agreement\("cause ~ new"'),
    ],
)
def test_refusals(rows, call, formula, message):
    with pytest.raises(sas.SASError, match=message):
        call(formula, rows)


def test_it_prints_and_plots_its_tables(rows):
    found = pickle.loads(pickle.dumps(sas.agreement("cause ~ old + new", rows, alpha=0.1)))
    text = repr(found)
    assert text.startswith("Agreement with cause, with 90% intervals")
    for estimate, _, lower, upper in pd.concat([found.metrics, found.by_class]).to_numpy():
        assert f"{estimate:.3f} ({lower:.3f}, {upper:.3f})" in text
    assert "Differences from old" in text
    ax, table = found.plot_confusion("old"), found.confusion("old")
    assert [t.get_text() for t in ax.texts] == [f"{v:.0f}" for v in table.to_numpy().ravel()]
    assert [t.get_text() for t in ax.get_xticklabels()] == [*CAUSES, "unclassified"]
    np.testing.assert_allclose(ax.images[0].get_array(), 100 * table.div(table.sum(axis=1), axis=0))
    pyplot.close(ax.figure)
    with pytest.raises(sas.SASError, match="source must be one of 'old', 'new'"):
        found.confusion()


def test_a_table_of_coded_patients_alone_is_warned_of(rows):
    with pytest.warns(sas.SASWarning) as caught:
        sas.agreement("y ~ code", rows[rows["code"] == 1])
    assert any("code gives 1 on every row" in str(each.message) for each in caught)


def test_an_answer_that_no_chart_checked_is_warned_of(rows):
    labeled, unlabeled = split(rows.assign(drawn=rows.index % 4 == 0))
    unlabeled.loc[unlabeled.index[:60], "new"] = "stroke"
    with pytest.warns(sas.SASWarning, match="'stroke' on 5% of the rows, and no such chart"):
        sas.agreement("cause ~ old + new", labeled, unlabeled)


def test_dropping_the_rows_with_no_answer_is_said_to_flatter(rows):
    with pytest.warns(sas.SASWarning) as caught:
        sas.agreement("cause ~ old", rows.replace({"old": {"unclassified": None}}))
    assert any("'old' is missing were dropped" in str(each.message) for each in caught)


@pytest.mark.parametrize("answer", ["heart.", "**Heart**"])
def test_a_class_with_marks_around_it_is_warned_of(rows, answer):
    rows = rows.assign(new=rows["new"].mask(rows.index % 50 == 0, answer))
    with pytest.warns(sas.SASWarning, match="counts as wrong. If .* means a class, strip"):
        sas.agreement("cause ~ new", rows)


def test_a_row_that_is_repeated_within_its_cluster_adds_no_precision(rows):
    """The noise that the model expects is found row by row, and must count each patient once."""
    patients = rows.assign(patient=rows.index, drawn=rows.index % 11 == 0)
    keywords = {"folds": "fold", "cluster": "patient", "imputer": LinearRegression()}
    once, thrice = (
        sas.agreement("cause ~ old + new", *split(table), **keywords)
        for table in (patients, patients.loc[patients.index.repeat(3)].reset_index(drop=True))
    )
    pd.testing.assert_frame_equal(thrice.metrics, once.metrics, rtol=1e-6)
    pd.testing.assert_frame_equal(thrice.differences, once.differences, rtol=1e-6)
