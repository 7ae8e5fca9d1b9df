import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import (
    FIXED,
    NUMERIC,
    assert_matches,
    assert_same,
    cohort,
    notes,
    panel,
    quietly,
    reference_for,
)
from ..reference import LINKS, lasso


@pytest.mark.parametrize("family", list(LINKS))
def test_every_fit_follows_the_three_steps_without_its_folds(family, monkeypatch):
    monkeypatch.setattr("sas_glm._estimator.imputing.guided._INDEX_TOLERANCE", 1e-7)
    labeled, unlabeled = cohort(family)
    options = {"family": family, "folds": "fold", "cov_type": "paper"}
    res = quietly(sas.fit, NUMERIC, labeled, unlabeled, imputer="guided", **options, **FIXED)
    on_s = quietly(sas.fit, "y ~ 1 | s + t", labeled, unlabeled, **options).lambdas[
        "lambda_imputation"
    ]
    g = LINKS[family][1]

    def impute(known, y, everyone):
        known, everyone = (np.c_[np.ones(len(w)), w] for w in (known, everyone))
        a = lasso(family, known[:, [0, 4, 5]], y, on_s)
        first = g(everyone[:, [0, 4, 5]] @ a)
        h = lasso(family, everyone[:, :4], first, 1.5 * first[:200].std() / np.sqrt(1200))
        known, everyone = (np.c_[w, w[:, 4:] @ a[1:], w[:, 1:4] @ h[1:]] for w in (known, everyone))
        penalty = FIXED["lambda_imputation"] * np.array([0, 1, 1, 1, 0.5, 0.5, 0, 0])
        return g(everyone @ lasso(family, known, y, penalty))

    reference = reference_for(labeled, unlabeled, family, (*FIXED.values(), 0), impute=impute)
    assert_matches(res, reference)
    w = np.c_[np.ones(200), labeled[["a", "b", "c", "s", "t"]]]
    np.testing.assert_allclose(
        g(w @ res.imputation_params), reference.m[frozenset()][:200], rtol=1e-3
    )


def test_the_penalty_is_the_largest_that_is_nearly_best(frames):
    curve, chosen = sas.fit(NUMERIC, *frames, imputer="guided").plot_tuning().lines
    tuning = sas.fit(NUMERIC, *frames, imputer="guided")._record.estimate.tunings["imputation"]
    nearly = curve.get_xdata()[tuning.loss <= 1.04 * tuning.loss.min()]
    assert chosen.get_xdata()[0] == nearly.max()


def test_it_refits_from_its_penalties_with_other_options_from_any_source(tmp_path):
    labeled, unlabeled = (f.assign(prob=0.2) for f in panel("poisson"))
    formula = "y ~ a + b + site + offset(np.log(years)) | s + t"
    options = {"family": "poisson", "imputer": "guided", "unpenalized": ["a"], "label_prob": "prob"}
    options |= {"weights": "weight", "cluster": "patient"}
    res = sas.fit(formula, labeled, unlabeled, **options)
    again = sas.fit(formula, labeled, unlabeled, **options, **res.lambdas)
    np.testing.assert_allclose(again.tvalues, res.tvalues, atol=1e-3)
    assert_same(sas.fit(formula, labeled, dd.from_pandas(unlabeled, 2), **options), res)
    res.save(tmp_path / "model")
    pd.testing.assert_series_equal(
        sas.load(tmp_path / "model").impute(labeled), res.impute(labeled)
    )
    cv = sas.cross_validate(
        formula, labeled, unlabeled, n_splits=2, n_repeats=1, **options, **res.lambdas
    )
    assert cv.summary_frame().loc[("r2", "imputation"), "estimate"] > 0.2


def test_with_nothing_to_guide_by_or_no_penalty_it_is_the_lasso(frames):
    assert_same(
        sas.fit("y ~ a + b | t", *frames, imputer="guided"), sas.fit("y ~ a + b | t", *frames)
    )
    free = {"lambda_imputation": 0}
    assert_same(
        sas.fit(NUMERIC, *frames, imputer="guided", **free), sas.fit(NUMERIC, *frames, **free)
    )


def test_it_mends_the_timid_risks_of_a_heavy_penalty_and_the_summary_points_to_it():
    rows = cohort(n=10_000, total=10_000)[0]
    truth = sas.fit_supervised(NUMERIC, rows).predict(rows)
    plain, guided = (
        sas.fit(NUMERIC, rows[:1000], rows[1000:], imputer=imputer, lambda_imputation=0.1)
        for imputer in ("lasso", "guided")
    )
    errors = [np.mean((res.predict(rows) - truth) ** 2) for res in (plain, guided)]
    assert errors[1] < errors[0] / 2
    slope, _, lower, upper = plain.evaluate().metrics.loc["calibration_slope"]
    assert f"slope is {slope:.2f} ({lower:.2f} to {upper:.2f}), so the risks" in notes(plain)
    assert 'imputer="guided"' in notes(plain)
    assert "too close" not in notes(guided) + notes(sas.fit(NUMERIC, rows[:1000], rows[1000:]))
