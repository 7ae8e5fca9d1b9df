import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import sas_glm as sas

from ..helpers import FIXED, MIXED


def ends(ax, axis):
    """The ends of the first method's intervals."""
    return np.array(ax.collections[0].get_segments())[:, :, axis]


def test_the_forest_plot_draws_the_table(clean, frames):
    alone, (_, given) = sas.fit_supervised(MIXED, frames[0]), pyplot.subplots()
    ax = clean.plot_coefficients(alone, exponentiate=True, ax=given)
    table = clean.tidy(exponentiate=True)[1:]
    assert ax is given
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    np.testing.assert_allclose(ends(ax, 0), table[["ci_lower", "ci_upper"]])
    points = {line.get_label(): line.get_xdata() for line in ax.lines}
    np.testing.assert_allclose(points["SAS, penalised"], table["penalized"])
    np.testing.assert_allclose(points["Labels only, debiased"], np.exp(alone.params[1:]))
    heights = [line.get_ydata() for line in ax.lines if "debiased" in line.get_label()]
    np.testing.assert_allclose(np.mean(heights, axis=0), ax.get_yticks(), atol=1e-9)


def test_only_a_fit_of_the_same_family_is_drawn_beside(clean, frames):
    for other in (sas.fit_supervised(MIXED, frames[0], family="probit"), clean.params):
        with pytest.raises(sas.SASError, match="another fit of the same family"):
            clean.plot_coefficients(other)


def test_a_shortened_forest_plot_says_so(clean):
    ax = clean.plot_coefficients(terms=clean.params.index[1:], max_rows=2)
    assert {label.get_text() for label in ax.get_yticklabels()} == set(
        clean.pvalues[1:].nsmallest(2).index
    )
    assert "2 smallest p-values of 6" in ax.get_xlabel()


@pytest.mark.parametrize("interval", ["individual", "population"])
def test_the_risk_plot_draws_the_intervals(clean, frames, interval):
    patients = frames[1].head(12)
    frame = (
        clean.get_prediction(patients)
        .summary_frame(interval=interval)
        .sort_values("mean_penalized")
    )
    ax = clean.plot_risks(patients, interval=interval)
    np.testing.assert_allclose(ends(ax, 1), frame[["mean_ci_lower", "mean_ci_upper"]])
    assert interval in ax.get_ylabel()
    assert "40 of 1,000" in clean.plot_risks(frames[1]).get_xlabel()


def test_the_tuning_plot_marks_the_minimum(clean, frames):
    for step in ("imputation", "risk"):
        curve, chosen = clean.plot_tuning(step).lines
        assert (
            curve.get_xdata()[curve.get_ydata().argmin()]
            == chosen.get_xdata()[0]
            == clean.lambdas[f"lambda_{step}"]
        )
    with pytest.raises(sas.SASError, match="did not tune any penalty"):
        sas.fit(MIXED, *frames, **FIXED).plot_tuning()


def test_names_stay_plain_text(frames):
    levels = {"east": "$", "north": r"$\oops{$", "west": "w" * 200}
    res = sas.fit("y ~ site | s", *(f.assign(site=f["site"].map(levels)) for f in frames))
    ax = res.plot_coefficients()
    ax.figure.canvas.draw()
    assert [len(label.get_text()) for label in ax.get_yticklabels()] == [16, 48]


def test_the_forest_plot_per_standard_deviation(clean, frames):
    ax = clean.plot_coefficients(terms=["a", "c"], standardize=True, exponentiate=True, alpha=0.2)
    spread = pd.concat(frames)[["a", "c"]].std(ddof=0)
    np.testing.assert_allclose(
        ends(ax, 0), np.exp(clean.conf_int(0.2).loc[["a", "c"]].mul(spread, axis=0))
    )
    assert ax.get_xlabel() == "Odds ratio per standard deviation, with 80% interval"


def test_the_risk_plot_of_a_wide_model_points_to_the_population_interval():
    data = sas.simulate(n_labeled=200, n_total=1000, p=60, q=1)
    res = sas.fit(data.formula, data.labeled, data.unlabeled)
    assert 'interval="population"' in res.plot_risks(data.labeled).get_xlabel()
    assert "not each patient" in res.plot_risks(data.labeled, interval="population").get_xlabel()
