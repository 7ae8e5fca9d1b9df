"""Completions that agree with the model, and the few that are drawn when there are too many."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import sas_glm as sas
from sas_glm._design.completions import fitting
from sas_glm._lasso.labeled_rows import Tuning
from sas_glm._sources.memory import Memory

from ..helpers import quietly
from .cohorts import exposed_cohort, review


@pytest.fixture(scope="module")
def rows():
    rows, rng = exposed_cohort(), np.random.default_rng(1)
    eta = rows["smoker"] * (0.5 + rows["age"]) + 0.3 * rows["age"] - 0.5
    onset, rows["years"] = rng.exponential(8 * np.exp(-eta)), rng.uniform(1, 10, len(rows))
    rows["measure"] = 2 * eta + rng.normal(size=len(rows))
    return rows.assign(
        count=rng.poisson(rows["years"] * np.exp(eta) / 5),
        time=np.minimum(onset, rows["years"]),
        event=1 * (onset < rows["years"]),
        sign=rows["measure"] + rng.normal(0, 0.5, len(rows)),
    )


@pytest.fixture
def _unpenalised(monkeypatch):
    """Every lasso of the completions is then the plain GLM of all the charts."""
    cross_fit = fitting._cross_fit

    def on_every_fold(family, rows, n_folds, penalty):
        return cross_fit(family, rows, n_folds + 1, 0.0)[[-1] * n_folds]

    monkeypatch.setattr(fitting, "_cross_fit", on_every_fold)
    monkeypatch.setattr(fitting, "tune_lasso", lambda *_: (Tuning(0), 0))


def completed(res, rows):
    """The completions of a model that was saved and loaded, and their weights; (rows, ways)."""
    res.save(file := io.BytesIO())
    completion = sas.load(io.BytesIO(file.getvalue()))._record.completion
    read = completion.reader.read(Memory(rows, "rows").raw(completion.reader.columns), "rows")
    found, share = completion(read, np.zeros(len(rows), int))
    return pd.DataFrame(found.columns).assign(row=found.positions, q=share)


def chance_of_smoking(res, rows):
    return completed(res, rows).query("smoker == 1")["q"].to_numpy()


def log_ratio(rows, model, y, offset=0.0):
    """The quasi-likelihood of `y` for a smoker over that for another, by Pearson's dispersion."""
    fit = model.fit()
    mean, family = np.asarray(fit.fittedvalues), model.family
    dispersion = np.sum((model.endog - mean) ** 2) / family.variance(mean).sum()
    means = (np.asarray(fit.predict(rows.assign(smoker=v), offset=offset)) for v in (0, 1))
    without, with_it = (family.resid_dev(np.asarray(y, float), mean) ** 2 for mean in means)
    return (without - with_it) / (2 * dispersion)


def prior(rows, predictors):
    return special.logit(smf.logit(f"smoker ~ {predictors}", rows[:500]).fit(disp=0).predict(rows))


@pytest.mark.usefixtures("_unpenalised")
@pytest.mark.parametrize(
    ("y", "family", "theirs"),
    [
        ("measure", "gaussian", sm.families.Gaussian()),
        ("event", "binomial", sm.families.Binomial()),
        ("count", "poisson", sm.families.Poisson()),
    ],
)
def test_with_an_interaction_the_weights_follow_bayes_rule(rows, y, family, theirs):
    formula, offset = f"{y} ~ smoker * age", np.log(rows["years"])
    frames, keywords = review(rows, "smoker"), {"reviewed": "smoker", "family": family}
    res = sas.fit(f"{formula} + offset(np.log(years)) | coded", *frames, **keywords)
    model = smf.glm(f"{formula} + coded", rows[:500], family=theirs, offset=offset[:500])
    expected = special.expit(prior(rows, "age + coded") + log_ratio(rows, model, rows[y], offset))
    np.testing.assert_allclose(chance_of_smoking(res, rows), expected, atol=1e-5)


@pytest.mark.usefixtures("_unpenalised")
def test_a_cox_model_is_poissons_given_the_cumulative_hazard(rows):
    formula, frames = "Surv(time, event) ~ smoker + age | coded", review(rows, "smoker")
    res = sas.fit(formula, *frames, reviewed="smoker", family="cox")
    times, events = rows["time"][:500].to_numpy(), rows["event"][:500].to_numpy()
    jumps = events / (times >= times[:, None]).sum(axis=1)
    inside = rows[rows["time"].between(*np.quantile(times, [0.1, 0.9]))]

    def log_hazard(rows):
        return np.log((times <= rows[["time"]].to_numpy()) @ jumps + 1e-3)

    keywords = {"family": sm.families.Poisson(), "offset": log_hazard(rows[:500])}
    model = smf.glm("event ~ smoker + age + coded", rows[:500], **keywords)
    ratio = log_ratio(inside, model, inside["event"], log_hazard(inside))
    expected = special.expit(prior(rows, "age + coded")[inside.index] + ratio)
    # The package smooths the hazard, as it must keep no patient's time.
    np.testing.assert_allclose(chance_of_smoking(res, inside), expected, atol=0.02)


@pytest.mark.usefixtures("_unpenalised")
def test_with_the_outcome_reviewed_too_its_surrogates_take_its_place(rows):
    reviewed = ["measure", "smoker"]
    formula = "measure ~ smoker * age | coded + sign"
    res = sas.fit(formula, *review(rows, reviewed), reviewed=reviewed, family="gaussian")
    coef = smf.ols(formula.replace("|", "+"), rows[:500]).fit().params
    rows = rows.assign(h=rows[["coded", "sign"]] @ coef[["coded", "sign"]])
    whole, additive = (
        log_ratio(rows, smf.glm(f"h ~ smoker {joined} age", rows[:500]), rows["h"])
        for joined in "*+"
    )
    expected = special.expit(prior(rows, "age + coded + sign") + whole - additive)
    np.testing.assert_allclose(chance_of_smoking(res, rows), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "ways"),
    [
        ("bmi + age * coded", 5),
        ("I(bmi / (2 + coded)) + age", 5),
        ("bmi + age + I(bmi * age)", 15),
        ("bmi:age", 15),
    ],
)
def test_only_an_interaction_of_a_reviewed_column_gets_a_likelihood(rows, terms, ways):
    res = quietly(sas.fit, f"y ~ {terms} | reported", *review(rows, "bmi"), reviewed="bmi")
    completion = res._record.completion
    assert (completion.count, len(completion.likelihoods)) == (ways, ways > 5)


def test_an_interaction_is_estimated_better_than_by_the_labels_alone(rows):
    formula = "measure ~ smoker * age"
    frames, keywords = review(rows, "smoker"), {"reviewed": "smoker", "family": "gaussian"}
    res = sas.fit(f"{formula} | coded", *frames, **keywords)
    alone, everyone = (smf.ols(formula, part).fit() for part in (frames[0], rows))
    np.testing.assert_array_less(res.bse, 0.8 * alone.bse)
    np.testing.assert_array_less(abs(res.params - everyone.params), 3 * res.bse)


def test_drawn_completions_are_balanced_and_give_nearly_the_fit_of_them_all(rows, monkeypatch):
    reviewed = ["age", "bmi", "stage"]
    formula = "y ~ smoker + age + bmi + stage | reported + staged"
    drawn = sas.fit(formula, *review(rows, reviewed), reviewed=reviewed)
    few = completed(drawn, rows[:200])
    midpoints = np.tile(np.linspace(1, 63, 32) / 64, (3, 1))
    np.testing.assert_allclose(np.sort(drawn._record.completion._points().T), midpoints)
    monkeypatch.setattr("sas_glm._design.completions.completion.MOST_COMPLETIONS", 75)
    every = completed(drawn, rows[:200])
    assert (len(few), len(every)) == (200 * 32, 200 * 75)

    def means(found):
        values = pd.get_dummies(found[reviewed], dtype=float).assign(
            product=stats.zscore(found["age"]) * stats.zscore(found["bmi"])
        )
        return values.mul(found["q"], axis=0).groupby(found["row"]).sum(), values.std()

    (ours, _), (exact, spread) = means(few), means(every)
    # Thirty-two independent draws would err by up to 0.18 SDs.
    np.testing.assert_array_less(np.sqrt(np.mean((ours - exact) ** 2, axis=0)), 0.08 * spread)
    # A level that is all but ruled out is still drawn, so that a mistake can be allowed for.
    assert (every.groupby(["row", "stage"])["q"].sum() < 0.01).mean() > 0.1
    assert (few.groupby("row")["stage"].nunique() == 3).mean() > 0.95
    whole = sas.fit(formula, *review(rows, reviewed), reviewed=reviewed)
    np.testing.assert_array_less(abs(drawn.params - whole.params), 0.2 * whole.bse)


@pytest.mark.parametrize("cluster", [None, "patient"])
def test_a_stand_in_with_no_mistake_leaves_room_for_one(cluster):
    rng, size, labels = np.random.default_rng(0), 20_000, 100
    rows = pd.DataFrame({"x": rng.integers(0, 2, size), "patient": np.arange(size)})
    rows = rows.assign(y=rows["x"] + rng.normal(size=size), coded=rows["x"])
    given = rows.loc[rows.index.repeat(2 if cluster else 1)].reset_index(drop=True)
    frames = review(given, "x", len(given) * labels // size)
    keywords = {"reviewed": "x", "family": "gaussian", "cluster": cluster}
    res = quietly(sas.fit, "y ~ x | coded", *frames, **keywords)

    def score(x):
        x = np.c_[np.ones(labels), x]
        return x * (rows["y"][:labels] - x @ res.params).to_numpy()[:, None]

    x = np.c_[np.ones(size), rows["x"]]
    mistakes = (score(1 - x[:labels, 1]) - score(x[:labels, 1])) @ np.linalg.inv(x.T @ x / size)
    one_mistake = np.sqrt(np.mean(mistakes[:, 1] ** 2) * (1 - labels / size)) / labels
    assert res.bse["x"] == pytest.approx(one_mistake, rel=0.05)
    paper = quietly(sas.fit, "y ~ x | coded", *frames, cov_type="paper", **keywords)
    assert paper.bse["x"] < 0.5 * one_mistake
