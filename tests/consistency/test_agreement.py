"""Outputs that report the same number in different forms."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy import integrate, stats
from statsmodels.iolib.summary2 import summary_col

import sas_glm as sas
from sas_glm._lasso.quadratic import solver

from ..helpers import summary_value
from .options import CENSORED, OPTIONS, case_id, pairwise
from .outputs import with_classes
from .study import BINARY, NAMES, make_study, switched_on

CASES = pairwise(OPTIONS)
pytestmark = pytest.mark.filterwarnings(
    "ignore:With Surv.., impute",
    "ignore:Fewer than 10",
    "ignore:Censoring depends on code",
    "ignore:.* rows of labeled_df have no label",
)


@pytest.fixture(scope="module", params=CASES, ids=case_id)
def fitted(request):
    study = make_study(request.param)
    with switched_on(study):
        yield study, study.fit


def close(actual, expected):
    np.testing.assert_allclose(np.asarray(actual, float), expected, rtol=1e-6, atol=1e-9)


def test_the_forms_of_the_coefficients(fitted):
    _, fit = fitted
    table, test = fit.tidy(alpha=0.1), fit.t_test(np.eye(len(NAMES)))
    for estimate in (table["estimate"], test.effect):
        close(estimate, fit.params)
    for se in (table["std_err"], test.sd, np.sqrt(np.diag(fit.cov_params()))):
        close(se, fit.bse)
    close(fit.tvalues, fit.params / fit.bse)
    close(fit.pvalues, 2 * stats.norm.sf(abs(fit.tvalues)))
    close(fit.conf_int(0.1), test.conf_int(0.1))
    close(table[["ci_lower", "ci_upper"]], test.conf_int(0.1))
    close(fit.wald_test("b = 0").statistic, fit.tvalues["b"] ** 2)
    shown = np.array([row[1:3] for row in fit.summary().tables[1].data[1:]], float)
    np.testing.assert_allclose(shown, np.c_[fit.params, fit.bse], atol=5.1e-5)


def test_summary_col_shows_the_coefficients(fitted):
    study, fit = fitted
    assert fit.model.exog_names == NAMES
    theirs = sm.OLS.from_formula("s ~ a + b", study.rows).fit()
    table = summary_col([fit, theirs], model_names=["ours", "theirs"]).tables[0]
    assert list(table.loc[NAMES, "ours"]) == [f"{value:.4f}" for value in fit.params]
    assert table.loc["b", "theirs"] == f"{theirs.params['b']:.4f}"


def test_subgroups_add_up_to_all_rows(fitted):
    study, fit = fitted
    weight = study.rows["weight"] ** study.has("weighted")
    by_site = fit.avg_predictions(study.rows, by="site")
    for site, rows in study.rows.groupby("site"):
        close(by_site.loc[[site]], fit.avg_predictions(rows))
    every_level = fit.avg_comparisons(study.new, "site")
    close(
        every_level.loc[["west - east"]], fit.avg_comparisons(study.new, "site", ["east", "west"])
    )
    # With reviewed covariates the accuracy is that of the labeled rows, whose weights are private.
    for name in ["sex", "site"] * (study.has("subgroups") and study.has("outcome")):
        means = fit.evaluate(by=name).metrics["estimate"].groupby(name).first()
        overall = np.average(means, weights=weight.groupby(study.rows[name]).sum())
        close(overall, fit.evaluate().metrics["estimate"].iloc[0])


def test_the_means_of_groups_add_up_to_all_rows(fitted):
    study, _ = fitted
    weight = study.rows["weight"] ** study.has("weighted")
    found = study.call(sas.mean, replace(study, offsets=()).formula("site"))
    overall = np.average(found["estimate"][1:], weights=weight.groupby(study.rows["site"]).sum())
    close(overall, found.loc["All", "estimate"])
    close(found["n_labeled"], [len(study.labeled), *study.labeled.groupby("site").size()])


def test_a_confusion_matrix_has_the_cohorts_answers_and_gives_the_ppv(fitted):
    study = with_classes(fitted[0])
    found = study.call(sas.agreement, "y ~ old")
    table, weight = found.confusion(), study.rows["weight"] ** study.has("weighted")
    close(table.sum(), weight.groupby(study.rows["old"], observed=True).sum())
    close(np.diag(table) / table.sum(), found.by_class.xs("ppv", level="measure")["estimate"])
    assert len(found.plot_confusion().texts) == table.size
    pyplot.close()


def test_a_codes_agreement_is_its_accuracy_as_a_score(fitted):
    study, _ = fitted
    if not study.has(*BINARY):
        pytest.skip("the outcome is no class")
    rows = study.rows.assign(code=1 * (study.rows["s"] > 0.7))
    # The two calls must impute alike, and agreement takes no link.
    coded = replace(study, rows=rows, offsets=()).with_keywords(family="binomial")
    formula, names = coded.formula("code", "b"), ["sensitivity", "specificity", "ppv"]
    with switched_on(coded):
        expected = coded.call(sas.evaluate, formula).at_thresholds(1).loc[1].loc[names]
        # evaluate adds the score's link, and the model of unread charts penalises by the columns.
        found = coded.call(sas.agreement, coded.formula("code", "I(2 * code) + b"))
    found = found.by_class.loc["code"].loc[1].loc[names]
    close(found, expected)


def test_risks_stay_within_their_range(fitted):
    study, fit = fitted
    if study.has(*BINARY):
        intervals = fit.get_prediction(study.new[:10]).conf_int()
        risks = (fit.predict if study.has("exposure") else fit.impute)(study.rows)
        assert all(np.min(v) >= 0 and np.max(v) <= 1 for v in (risks, intervals))


def test_the_counts(fitted):
    study, fit = fitted
    assert (fit.n_labeled, fit.n_unlabeled) == (len(study.labeled), len(study.unlabeled))
    assert fit.nobs == len(study.rows)
    assert summary_value(fit, "Labeled rows:") == str(len(study.labeled))


def test_the_solver(fitted):
    assert fitted[1].solver == solver()


def test_a_patient_is_a_combination_of_coefficients(fitted):
    study, fit = fitted
    new = study.new[:5]
    x = np.c_[np.ones(5), new[["a", "b", "flag"]], new["site"] == "north", new["site"] == "west"]
    offset = new["exposure"].to_numpy() * study.has("offset")
    prediction, test = fit.get_prediction(new), fit.t_test(x)
    table = prediction.summary_frame()
    close(table["linear"], test.effect + offset)
    close(table["linear_se"], test.sd)
    close(table["mean"], study.inverse_link(test.effect + offset))
    close(prediction.predicted_mean, table["mean"])
    close(prediction.se_mean, table["mean_se"])
    close(prediction.conf_int(), table[["mean_ci_lower", "mean_ci_upper"]])
    close(fit.predict(new), study.inverse_link(x @ fit.params_penalized + offset))
    if not study.has("learner", "exposure"):
        w = np.c_[x, new[["s", "t"]]]
        if study.has(*CENSORED):  # The imputer is linear, with any offset as one more column.
            w = np.c_[w, offset] if study.has("offset") else w
            close(fit.impute(new), np.clip(w @ fit.imputation_params, 0, 1))
        else:
            close(fit.impute(new), study.inverse_link(w @ fit.imputation_params + offset))


def test_the_summary_reports_evaluate(fitted):
    study, fit = fitted
    label, metric = ("AUC", "auc") if study.has(*BINARY) else ("R-squared", "r2")
    found = fit.evaluate().metrics.loc[metric, "estimate"]
    assert summary_value(fit, f"Risk model {label}:") == f"{found:.3f}"


def test_a_difference_is_one_of_averages(fitted):
    study, fit = fitted
    means = fit.avg_predictions(study.new, {"b": [0, 1]})["estimate"].to_numpy()
    ratio = fit.avg_comparisons(study.new, "b", [0, 1], "ratio")
    close(ratio["estimate"], means[1] / means[0])
    if study.has("exact"):  # Other directions are not linear in what is asked.
        close(fit.avg_comparisons(study.new, "b", [0, 1])["estimate"], means[1] - means[0])


def test_a_plan_for_the_present_labels_gives_the_present_errors(fitted):
    study, fit = fitted
    if study.has("visits"):
        pytest.skip("a tested refusal")
    close(fit.plan_labels(fit.n_labeled)["se"], fit.bse)


def _drawn(ax):
    """Every coordinate of the lines and points."""
    values = np.concatenate([np.ravel(line.get_xydata()) for line in ax.lines])
    pyplot.close(ax.figure)
    return values


def _shows(ax, values):
    drawn = _drawn(ax)
    return all(np.isclose(drawn, value).any() for value in values)


def test_plots_draw_the_tables(fitted):
    study, fit = fitted
    new, evaluation = study.new[:4], fit.evaluate()
    assert _shows(fit.plot_coefficients(), fit.params[1:])
    assert _shows(sas.forest_plot(fit), fit.params[1:])
    assert sas.regression_table(fit, digits=6).iloc[0, 0].startswith(f"{fit.params['a']:.6f} (")
    assert _shows(fit.plot_risks(new), fit.get_prediction(new).predicted_mean)
    averages = fit.avg_predictions(study.new, {"b": [0, 1]})
    assert _shows(fit.plot_predictions(study.new, "b", [0, 1]), averages["estimate"])
    assert _shows(evaluation.plot_calibration(), evaluation.calibration()["estimate"])
    if study.has("tuned"):
        assert _shows(fit.plot_tuning("risk"), [fit.lambdas["lambda_risk"]])
    if study.has(*BINARY):
        benefit = evaluation.at_thresholds([0.3, 0.4]).xs("net_benefit", level="metric")
        assert _shows(evaluation.plot_net_benefit([0.3, 0.4]), benefit["estimate"])


def _curves(ax):
    """The points of each line in the legend. A diagonal for reference is not among them."""
    return [line.get_xydata() for line in ax.get_legend_handles_labels()[0]]


def _area(curve):
    return abs(integrate.trapezoid(curve[:, 1], curve[:, 0]))


def test_an_roc_curve_joins_the_thresholds_and_encloses_the_auc(fitted):
    study, fit = fitted
    if not study.has(*BINARY):
        pytest.skip("a tested refusal")
    # A score with few values has a corner at each, and the curve leaves none of them out.
    coarse = replace(study, rows=study.rows.round({"score": 1}), offsets=())
    evaluation = coarse.call(sas.evaluate, coarse.formula("score"))
    table = evaluation.at_thresholds(np.unique(coarse.rows["score"]))["estimate"].unstack()
    (curve,) = _curves(evaluation.plot_roc())
    close(curve, [*np.c_[1 - table["specificity"], table["sensitivity"]], (0, 0)])
    # The model's curve is drawn through 50 of its points, which cuts some corners.
    (curve,) = _curves(fit.evaluate().plot_roc())
    auc = fit.evaluate().metrics.loc["auc"]
    assert abs(_area(curve) - auc["estimate"]) < 0.1 * auc["std_err"]


def test_cross_validation_scores_its_own_predictions(fitted):
    study, _ = fitted
    found = study.call(sas.cross_validate, study.formula(), n_splits=3, n_repeats=1)
    rows = found.predictions
    assert list(rows["patient"]) == list(study.labeled.index)
    rows = rows[rows["weight"] > 0]
    lower = rows.sort_values("sas")[: -(len(rows) // 2)]
    observed = np.average(lower["outcome"], weights=lower["weight"])
    assert _shows(found.plot_calibration(2), [observed])
    if study.has("poisson"):
        return
    errors = (rows["outcome"] - rows["sas"]) ** 2
    metric = "deviance" if study.has("gaussian") else "brier"
    reported = found.summary_frame().loc[(metric, "sas"), "estimate"]
    close(reported, np.average(errors, weights=rows["weight"]))
    if study.has(*BINARY):
        events, others = rows[rows["outcome"] == 1], rows[rows["outcome"] == 0]
        pairs = np.outer(events["weight"], others["weight"])
        models = ["imputation", "sas", "supervised"][study.has("exposure") :]
        for model, curve in zip(models, _curves(found.plot_roc()), strict=True):
            order = np.sign(np.subtract.outer(events[model].to_numpy(), others[model].to_numpy()))
            close(_area(curve), np.average((1 + order) / 2, weights=pairs))
