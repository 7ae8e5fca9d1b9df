"""Every public output, as a table of numbers in the terms of the unchanged study."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import sas_glm as sas

from ..helpers import summary_value
from .options import CENSORED, COMPLETED
from .study import BINARY

NOT_BINARY = {"gaussian", "poisson"}
PENALISED = {"sparse", "completed"}
ESTIMATE = ["estimate", "std_err", "ci_lower", "ci_upper"]


@dataclass(frozen=True)
class Output:
    """`refused` maps levels to the error."""

    compute: Callable
    refused: dict = field(default_factory=dict)


OUTPUTS = {}


def output(refused=()):
    def register(compute):
        errors = {level: message for levels, message in refused for level in levels}
        OUTPUTS[compute.__name__] = Output(compute, errors)
        return compute

    return register


def _means(study, table):
    """Means of the outcome, with their intervals."""
    table = table.set_axis(ESTIMATE, axis=1)
    if not study.flipped:
        return table
    estimate, _, lower, upper = (1 - table[name] for name in ESTIMATE)
    return table.assign(estimate=estimate, ci_lower=upper, ci_upper=lower)


def _points(study, values):
    return (1 - values if study.flipped else values).to_frame("value")


def _changes(study, table):
    """Differences of means, or slopes."""
    return table[["estimate", "std_err"]] * [-1 if study.flipped else 1, 1]


def _coefficients(study, fit):
    test = fit.t_test(study.contrasts)
    penalized = study.contrasts @ fit.params_penalized.to_numpy() + study.constants
    columns = {"estimate": test.effect + study.constants, "std_err": test.sd}
    return pd.DataFrame(columns | {"penalized": penalized})


@output()
def coefficients(study):
    return _coefficients(study, study.fit)


@output()
def supervised(study):
    return _coefficients(study, study.supervised)


@output()
def adjusted(study):
    table = study.fit.tidy(adjust="max-z", terms=["b", "site"])
    return _changes(study, table).assign(chance=table["pvalue_adjusted"])


@output()
def joint_tests(study):
    terms = study.fit.wald_test_terms().table["statistic"].drop("Intercept", errors="ignore")
    terms["both"] = study.fit.wald_test("b = 0, flag = 0").statistic
    return np.sqrt(terms.astype(float)).to_frame("z")


@output()
def summary(study):
    measure = "AUC" if study.has(*BINARY) else "R-squared"
    labels = [f"Imputation {measure}:", f"Risk model {measure}:"][study.has("exposure") :]
    return pd.DataFrame({"chance": [float(summary_value(study.fit, k)) for k in labels]}, labels)


@output()
def penalties(study):
    return pd.Series(study.fit.lambdas).to_frame("value")


@output()
def predictions(study):
    return _points(study, study.fit.predict(study.store(study.new)))


@output(refused=[({"exposure"}, "every row had the outcome")])
def imputations(study):
    return _points(study, study.fit.impute(study.store(study.new)))


@output()
def individual_intervals(study):
    return _means(study, study.fit.get_prediction(study.new[:8]).summary_frame().iloc[:, :4])


@output(refused=[(PENALISED, "needs the exact"), (COMPLETED, "for reviewed covariates")])
def population_intervals(study):
    table = study.fit.get_prediction(study.new[:8]).summary_frame(interval="population")
    return _means(study, table.iloc[:, :4])


@output()
def averages(study):
    return _means(study, study.fit.avg_predictions(study.store(study.new), {"b": [-1, 1]}))


@output()
def differences(study):
    return _changes(study, study.fit.avg_comparisons(study.new, "site", ["east", "west"]))


@output()
def subgroup_averages(study):
    return _means(study, study.fit.avg_predictions(study.store(study.new), by="sex"))


@output()
def subgroup_differences(study):
    return _changes(study, study.fit.avg_comparisons(study.new, "site", by="sex"))


def _metrics(study, evaluation):
    table = evaluation.metrics[["estimate", "std_err"]]
    if study.flipped:
        metric = table.index.get_level_values("metric")
        table.loc[metric.isin(["prevalence", "mean", "calibration_intercept"]), "estimate"] *= -1
        table.loc[metric.isin(["prevalence", "mean"]), "estimate"] += 1
    return table


def _thresholds(study, evaluation):
    table = evaluation.at_thresholds(0.6 if study.flipped else 0.4).droplevel("threshold")
    order = ["specificity", "sensitivity", "npv", "ppv"]
    if not study.flipped:
        order = ["sensitivity", "specificity", "ppv", "npv"]
    return table.loc[order].reset_index(drop=True)


@output()
def model_accuracy(study):
    return _metrics(study, study.fit.evaluate())


@output(refused=[({"overall"}, "evaluate_by='sex'")])
def subgroup_accuracy(study):
    return _metrics(study, study.fit.evaluate(by="sex"))


@output(refused=[(NOT_BINARY, "needs a binary outcome")])
def model_thresholds(study):
    return _thresholds(study, study.fit.evaluate())


@output()
def model_calibration(study):
    table = _means(study, study.fit.evaluate().calibration(7)[ESTIMATE])
    return table[:: -1 if study.flipped else 1].reset_index(drop=True)


@output()
def score_accuracy(study):
    with warnings.catch_warnings():  # A count's imputer is exponential in a given rate.
        warnings.filterwarnings("ignore", "The imputed outcome is far beyond")
        return _metrics(study, study.call(sas.evaluate, study.formula("score"), by="sex"))


def _mean_table(study, groups, outcome=None, **keywords):
    """A mean takes no offset."""
    formula = replace(study, offsets=()).formula(groups, "s + b", outcome)
    return study.call(sas.mean, formula, **keywords)[ESTIMATE]


@output()
def means(study):
    return _means(study, _mean_table(study, "site"))


@output()
def mean_differences(study):
    return _changes(study, _mean_table(study, "site", versus="north"))


def _bands(values):
    return pd.cut(values, [-99, -0.5, 0.5, 99], labels=list("pqr"))


def with_classes(study):
    """Three classes that are known where the outcome is, and two sources. No change alters them."""
    t, b = study.rows["t"], study.rows["b"]
    rows = study.rows.assign(y=_bands(t + b), old=_bands(b), new=_bands(t + b / 3))
    plain = study.with_keywords(family=None, horizon=None, censoring_strata=None)
    return replace(plain, rows=rows, offsets=())


@output()
def shares(study):
    return _mean_table(with_classes(study), "sex", "y")


@output()
def agreements(study):
    found = with_classes(study).call(sas.agreement, "y ~ old + new | s")
    tables = [found.metrics, found.by_class, found.differences[ESTIMATE]]
    return pd.concat(tables, ignore_index=True)


@output(refused=[({"visits"}, "needs whole clusters")])
def plans(study):
    table = study.fit.plan_labels([400 * study.copies, 600 * study.copies], terms=["b"])
    return table.reset_index(drop=True)


NO_PREVALENCE = [({"visits"}, "needs whole clusters"), (COMPLETED, "only the outcome comes from")]


@output(refused=[*NO_PREVALENCE, (PENALISED, "needs the exact")])
def prevalence_plans(study):
    table = study.fit.plan_labels([400 * study.copies, 600 * study.copies], terms="prevalence")
    return table.reset_index(drop=True)


def _wave(wave, term="b"):
    rows = pd.concat([wave.labeled, wave.selected, wave.unlabeled])
    chances = rows.groupby("visit")[["label_prob"]].mean()
    return chances.assign(**wave.expected.loc[term])


@output(
    refused=[({"visits"}, "needs whole clusters"), (PENALISED, "needs the exact")],
)
def waves(study):
    return _wave(study.fit.select_labels(*study.frames, n_labels=60, terms=["b"]))


@output(refused=[*NO_PREVALENCE, (PENALISED, "needs the exact")])
def prevalence_waves(study):
    wave = study.fit.select_labels(*study.frames, n_labels=60, terms="prevalence")
    return _wave(wave, "prevalence")


def _plan(study):
    return study.call(sas.plan_study, study.formula(outcome="guess"), study.rows)


@output(refused=[(NOT_BINARY, "needs a binary family")])
def first_plans(study):
    plan = _plan(study)
    return pd.concat(plan.plan_labels([100, 200], terms=terms) for terms in ("b", "prevalence"))


@output(refused=[(NOT_BINARY, "needs a binary family")])
def first_waves(study):
    plan = _plan(study)
    for_risk = _wave(plan.select_labels(60, "prevalence"), "prevalence")
    return pd.concat([_wave(plan.select_labels(60)), for_risk])


@output()
def drawn_waves(study):
    wave = sas.draw_labels(study.rows, 60, by="fold", cluster=study.keywords.get("cluster"))
    rows = pd.concat([wave.selected, wave.unlabeled])
    return rows.groupby("visit")[["label_prob"]].mean()


@output()
def comparison(study):
    return sas.compare(study.fit, study.supervised)["SAS"].loc[["b", "flag"], ["se_ratio"]]


@output()
def validation(study):
    found = study.call(sas.cross_validate, study.formula(), n_splits=3, n_repeats=1)
    table, undefined = found.summary_frame(), ("calibration_slope", "imputation")
    if study.has(*CENSORED) and not study.has("exposure"):
        assert table.loc[undefined].isna().all()
        return table.drop(index=undefined)
    return table
