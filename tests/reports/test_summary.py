import csv
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.iolib.summary import Summary

import sas_glm as sas

from ..helpers import notes


def test_attributes_agree_with_each_other(clean):
    np.testing.assert_allclose(clean.tvalues, clean.params / clean.bse)
    np.testing.assert_allclose(clean.pvalues, 2 * stats.norm.sf(abs(clean.tvalues)))
    np.testing.assert_allclose(
        clean.conf_int(0.1).T, stats.norm.interval(0.9, clean.params, clean.bse)
    )
    assert list(clean.conf_int().columns) == [0, 1]
    assert repr(clean) == "<SASResult: y on 7 columns, 200 labeled and 1,000 unlabeled rows>"


def test_changing_a_returned_table_changes_nothing(clean):
    before = clean.tidy()
    for table in (clean.params, clean.cov_params(), clean.params_penalized):
        table.iloc[0] = 0
    pd.testing.assert_frame_equal(clean.tidy(), before)


def test_the_summary_reports_the_fit(clean, frames):
    summary, text = clean.summary(alpha=0.1), notes(clean)
    assert isinstance(summary, Summary)
    for phrase in (
        *("Family: binomial", "Labeled rows: 200", "Unlabeled rows: 1,000", "Rows dropped: 0"),
        *("Covariate columns: 6", "Surrogate columns: 2", "Folds: 5", "Lambda direction: 0"),
        f"Labeled events: {frames[0]['y'].sum()}",
        f"Lambda risk: {clean.lambdas['lambda_risk']:.3g}",
        f"Lambda imputation: {clean.lambdas['lambda_imputation']:.3g}",
        "Imputation AUC: 0.",
    ):
        assert phrase in text
    lines = str(summary).partition("\n\nNotes")[0].splitlines()
    assert {len(line) for line in lines} == {78}
    assert ["coef", "std", "err", "z", "P>|z|", "[0.05", "0.95]"] in [
        line.split() for line in lines
    ]
    row = next(line.split()[1:] for line in lines if line.startswith("b "))
    np.testing.assert_allclose(np.array(row, dtype=float), clean.tidy(0.1).loc["b"][:6], atol=6e-4)


def test_a_wide_summary_says_what_it_leaves_out():
    data = sas.simulate(n_labeled=200, n_total=2000, p=100, q=1)
    res = sas.fit(data.formula, data.labeled, data.unlabeled)

    def shown(**options):
        return [row[0] for row in res.summary(**options).tables[1].data[1:]]

    assert "41 of 101 coefficients are not shown" in notes(res)
    assert shown(max_rows=None) == list(res.params.index)
    assert "not shown" not in str(res.summary(max_rows=None))
    assert shown(sort="pvalue", max_rows=5) == list(res.pvalues.nsmallest(5).index)
    assert shown(terms=["x7", "x2"]) == ["x2", "x7"]
    assert "99 of 101" in str(res.summary(terms=["x7", "x2"]))


def test_names_are_escaped(frames):
    levels = {"east": "!", "north": "<script>&", "west": r"\input{x}_50%$"}
    frames = [f.assign(site=f["site"].map(levels), **{"<b>": 1.0}) for f in frames]
    with pytest.warns(sas.SASWarning, match="<b>"):
        summary = sas.fit("y ~ site + `<b>` | s", *frames).summary()
    for html in (summary.as_html(), summary._repr_html_(), summary.tables[1].as_html()):
        assert "&lt;script&gt;&amp;" in html
        assert "<script>" not in html
        assert "<b>" not in html
    latex = summary.as_latex()
    assert r"\textbackslash{}input\{x\}\_50\%\$" in latex
    assert r"\input" not in latex
    assert "<" not in latex
    assert levels["west"] in str(summary)


def test_the_csv_keeps_each_cell_whole_and_as_text(frames):
    frames = [f.assign(**{"=cmd": f["b"]}) for f in frames]
    res = sas.fit("y ~ bs(a, df=4) + `=cmd` | s", *frames)
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(res.summary().as_csv())) if row}
    assert rows["Unlabeled rows:"][0] == "1,000"
    for cell, name in (("bs(a, df=4)[1]", "bs(a, df=4)[1]"), ("'=cmd", "=cmd")):
        np.testing.assert_allclose(np.array(rows[cell], float), res.tidy().loc[name][:6], atol=6e-4)


def test_a_labels_only_summary_has_no_imputation(frames):
    text = notes(sas.fit_supervised("y ~ a + b", frames[0]))
    assert "Risk model AUC:" in text
    assert "Imput" not in text
