import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sas_glm as sas

from ..helpers import FIXED, NUMERIC, cohort, panel, quietly, reference_for
from ..lasso.test_lassos import GLMS
from .test_evaluation import band_at

CURVED = "bs(a, df=4) + site * b"


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("family", list(GLMS))
def test_with_every_row_labeled_it_is_the_delta_method(family):
    rows = panel(family, n=12_000, total=12_000)[0]
    options = {"family": family, "lambda_risk": 0, "cov_type": "paper", "weights": "weight"}
    res = sas.fit_supervised(f"y ~ {CURVED} + offset(np.log(years))", rows, **options)
    x, link, offset = formulaic.model_matrix(CURVED, rows), GLMS[family].link, np.log(rows["years"])
    glm = sm.GLM(rows["y"], np.asarray(x), GLMS[family], offset, var_weights=rows["weight"]).fit(
        cov_type="HC0"
    )

    def average(site):
        design = np.asarray(x.model_spec.get_model_matrix(rows.assign(site=site)))
        eta, share = design @ glm.params + offset, rows["weight"] / rows["weight"].sum()
        return share @ link.inverse(eta), share * link.inverse_deriv(eta) @ design

    (east, of_east), (west, of_west) = average("east"), average("west")
    gradients = np.array(
        [of_east, of_west, of_west - of_east, (of_west - west / east * of_east) / east]
    )
    se = np.sqrt(np.diag(gradients @ glm.cov_params().to_numpy() @ gradients.T))
    comparisons = [
        res.avg_comparisons(rows, "site", ("east", "west"), kind)
        for kind in ("difference", "ratio")
    ]
    found = pd.concat([res.avg_predictions(rows, {"site": ["east", "west"]}), *comparisons])
    assert list(found.index) == ["east", "west", "west - east", "west / east"]
    # What is left is the cross-fitting.
    np.testing.assert_array_less(
        abs(found["estimate"] - [east, west, west - east, west / east]) / se, 0.2
    )
    np.testing.assert_allclose(found["std_err"], se, rtol=0.03)
    np.testing.assert_allclose(
        (found["ci_upper"] - found["ci_lower"]) / 3.92, found["std_err"], rtol=0.01
    )
    ratio = found.iloc[3]
    assert ratio["ci_lower"] * ratio["ci_upper"] == pytest.approx(ratio["estimate"] ** 2)


@pytest.mark.parametrize("direction", [0, 0.05])
def test_it_follows_its_formula(frames, direction):
    res = sas.fit(
        NUMERIC, *frames, folds="fold", cov_type="paper", lambda_direction=direction, **FIXED
    )
    ref, everyone = (
        reference_for(*frames, "binomial", (*FIXED.values(), direction)),
        pd.concat(frames),
    )
    beta, (_, eta, corrected) = ref.beta[frozenset()], ref.out_of_fold()
    assert res.avg_predictions(everyone).iloc[0, 0] == pytest.approx(corrected.mean(), abs=1e-6)

    x = ref.x.copy()
    x[:, 2] = (1.5 - ref.mean[1]) / ref.sd[1]
    own, gradient = (ref.slope(v @ beta) @ v / ref.total for v in (ref.x, x))
    share = gradient[0] / own[0]
    rest = gradient - share * own
    length = np.linalg.norm(rest)
    directions = np.array([length * ref.direction(k, rest / length) for k in ref.folds])
    pulls = (directions[ref.fold] * ref.x).sum(axis=1) * (corrected - ref.g(eta)) / ref.total
    base = np.mean([ref.beta[frozenset([k])] for k in ref.folds], axis=0)
    level = share * (corrected.mean() - ref.g(ref.x @ beta).mean())
    estimate = ref.g(x @ beta).mean() + level + rest @ (base - beta) + pulls.sum()
    se = np.linalg.norm(pulls + share * (corrected - ref.g(eta)) / ref.total)
    found = res.avg_predictions(everyone.drop(columns="b"), {"b": 1.5})
    np.testing.assert_allclose(found.iloc[0, :2], [estimate, se], atol=1e-3 * se)


def test_a_model_with_no_covariates_gives_the_prevalence(frames):
    res = sas.fit("y ~ 1 | a + b + s", *frames, n_repeats=2)
    found, prevalence = res.avg_predictions(frames[1]).iloc[0], res.evaluate().metrics.iloc[0]
    assert abs(found["estimate"] - prevalence["estimate"]) < 0.2 * found["std_err"]
    assert found["std_err"] == pytest.approx(prevalence["std_err"], rel=0.05)
    flat = res.evaluate().metrics["estimate"]
    np.testing.assert_allclose(flat[["auc", "calibration_slope"]], [0.5, np.nan])


def test_every_source_and_a_loaded_model_give_one_answer(frames, clean, tmp_path):
    at = {"site": ["east", "west"], "flag": [0, 1]}
    expected = clean.avg_predictions(frames[1], at)
    frames[1].to_parquet(tmp_path / "rows")
    clean.save(tmp_path / "model")
    for source in (tmp_path / "rows", dd.from_pandas(frames[1], 3)):
        pd.testing.assert_frame_equal(
            sas.load(tmp_path / "model").avg_predictions(source, at), expected
        )
    assert expected.index.names == ["site", "flag"]
    single = clean.avg_predictions(frames[1].assign(site="west", flag=0))
    np.testing.assert_allclose(expected.loc["west", 0], single.iloc[0])
    assert clean.avg_comparisons(frames[1], "flag").equals(
        clean.avg_comparisons(frames[1], "flag", (0.0, 1.0))
    )


def test_rows_that_cannot_be_scored_are_left_out_of_every_setting(frames):
    frames[1].loc[700, "site"] = "zzz"
    res, rows = (
        quietly(sas.fit, "y ~ bs(a + 10 * flag, df=4) + site | s", *frames),
        frames[1].loc[600:800].copy(),
    )
    top = (pd.concat(frames).eval("a + 10 * flag")).max()
    rows.loc[[600, 601], "a"] = [np.nan, top - 1]
    kept = rows[rows["a"] + 10 <= top].drop(700)
    with pytest.warns(
        sas.SASWarning, match=f"{201 - len(kept)} of 201 rows of new_df are left out"
    ):
        found = res.avg_comparisons(rows, "flag", (0, 1))
    pd.testing.assert_frame_equal(found, res.avg_comparisons(kept, "flag", (0, 1)))


def test_a_weighted_fit_says_when_it_cannot_weight_the_rows():
    labeled, unlabeled = panel()
    res = sas.fit(NUMERIC, labeled, unlabeled, weights="weight")
    with pytest.warns(sas.SASWarning, match="no column 'weight'"):
        found = res.avg_predictions(unlabeled.drop(columns="weight"))
    pd.testing.assert_frame_equal(found, res.avg_predictions(unlabeled.assign(weight=3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res, f: res.avg_predictions(f, {"sitte": ["east"]}), "Did you mean 'site'"),
        (lambda res, f: res.avg_predictions(f, {"s": [1]}), "not a column of the risk model"),
        (lambda res, f: res.avg_predictions(f, {"site": ["south"]}), "did not see"),
        (lambda res, f: res.avg_predictions(f, {"a": [np.nan]}), "cannot be set to nan"),
        (lambda res, f: res.avg_predictions(f, {"a": []}), "at least one value"),
        (lambda res, f: res.avg_predictions(f[:0]), "no rows to average"),
        (lambda res, f: res.avg_comparisons(f, "a"), "must be two values"),
        (lambda res, f: res.avg_comparisons(f, "site", {"east", "west"}), "must be two values"),
        (lambda res, f: res.plot_predictions(f, ["a"]), "the name of a column, not list"),
        (lambda res, f: res.avg_comparisons(f, "flag", comparison="odds"), "must be one of"),
    ],
)
def test_bad_arguments(clean, frames, call, message):
    with pytest.raises(sas.SASError, match=message):
        call(clean, frames[1])


def test_a_column_that_is_not_estimable_spoils_only_its_own_comparison(frames):
    expected = sas.fit(NUMERIC, *frames, folds="fold").avg_predictions(frames[0])
    rare = frames[1].index[frames[1]["fold"] == 0][:2]
    labeled, unlabeled = (f.assign(rare=f.index.isin(rare)) for f in frames)
    res = quietly(sas.fit, NUMERIC.replace("|", "+ rare |"), labeled, unlabeled, folds="fold")
    np.testing.assert_allclose(
        res.avg_predictions(labeled), expected, atol=expected["std_err"].item() / 10
    )
    with pytest.raises(sas.SASError, match="not estimable"):
        res.avg_comparisons(unlabeled, "rare")


def test_a_difference_is_labelled_as_a_subtraction(clean, frames):
    for values, label in [((-1, 2), "2 - (-1)"), ((2, -1), "-1 - 2")]:
        assert list(clean.avg_comparisons(frames[1], "b", values).index) == [label]


def test_the_plot_draws_the_averages(clean):
    rows = cohort()[1]
    ax = clean.plot_predictions(rows, "a", alpha=0.2)
    ages, risks = ax.lines[0].get_xydata().T
    table = clean.avg_predictions(rows, {"a": ages}, alpha=0.2)
    np.testing.assert_allclose(ages[[0, -1]], rows["a"].quantile([0.01, 0.99]), rtol=0.01)
    np.testing.assert_allclose(risks, table["estimate"])
    np.testing.assert_allclose(band_at(ax, ages[3]), table.iloc[3, 2:])
    assert (ax.get_ylim()[0], ax.get_ylabel()) == (0, "Standardised risk with 80% interval")
    ax = clean.plot_predictions(rows, "site")
    sites = [label.get_text() for label in ax.get_xticklabels()]
    table = clean.avg_predictions(rows, {"site": sites})
    assert sites == ["east", "north", "west"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 1], table.iloc[:, 2:]
    )


def test_the_plot_keeps_whole_numbers_whole_and_a_few_values_apart(frames):
    labeled, unlabeled = (f.assign(age=f["a"].astype(int), few=f.index % 10) for f in frames)
    res = sas.fit("y ~ age + few | s", labeled, unlabeled)
    ages = res.plot_predictions(unlabeled, "age").lines[0].get_xdata()
    np.testing.assert_array_equal(ages, np.rint(ages))
    assert len(res.plot_predictions(unlabeled, "few").collections[0].get_segments()) == 10


def test_the_plot_puts_numbers_where_they_belong(clean, frames):
    ages, risks = clean.plot_predictions(frames[1], "a", [70, 30, 35]).lines[0].get_xydata().T
    table = clean.avg_predictions(frames[1], {"a": [30, 35, 70]})
    np.testing.assert_allclose([ages, risks], [table.index, table["estimate"]])


def test_a_factor_with_its_gaps_filled_has_default_comparisons(frames):
    labeled, rows = (f.assign(site=f["site"].where(f["t"] < 1)) for f in frames)
    res = sas.fit("y ~ a + C(site.fillna('absent')) | s", labeled, rows)
    pairs = [res.avg_comparisons(rows, "site", ("east", other)) for other in ("north", "west")]
    pd.testing.assert_frame_equal(res.avg_comparisons(rows, "site"), pd.concat(pairs))


def test_the_effect_among_the_exposed(clean, frames):
    rows = frames[1]
    table = clean.avg_comparisons(rows, "flag", by="flag")
    assert list(table.reset_index().columns[:2]) == ["flag_observed", "flag"]
    pd.testing.assert_frame_equal(
        table.loc[1], clean.avg_comparisons(rows.query("flag == 1"), "flag", (0.0, 1.0))
    )
