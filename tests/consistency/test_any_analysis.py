"""`estimate` and `incidence` under every pair of the options and the changes that they take."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from .changes import APART, CHANGES, FACTORS
from .options import OPTIONS, case_id, pairwise
from .study import make_study, switched_on
from .test_changes import assert_within_limits

FIXED = "family", "direction", "subgroups", "offset", "unpenalized", "penalties", "reviewed"
ONLY = {name: [next(iter(OPTIONS[name]))] for name in FIXED}
ONLY |= {"follow-up": ["censored", "by-site"], "imputer": ["lasso", "relaxed", "learner"]}
ONLY["change"] = [
    *("copies", "unit_of_weights", "rescaled_columns", "sparse_storage", "streamed", "dask"),
    "large_data_shortcuts",
]
CASES = pairwise(FACTORS | ONLY, APART)
OUTCOME = "Surv(time, y, competing=died)"


def curves(study):
    with mock.patch(
        "sas_glm._api.incidence._FEWEST_FOLLOWED", 10 * study.copies
    ):  # It counts rows.
        found = study.call(sas.incidence, f"{OUTCOME} ~ sex | s + a + b", times=[1, 3])
    assert found.plot().lines
    tables = [found.risks, found.differences, found.ratios, found.rates]
    return pd.concat([table.iloc[:, :4] for table in tables], ignore_index=True)


def rates(rows, weights):
    exposed = rows["b"] > 0
    events, years = ((weights * rows[name]).groupby(exposed).sum() for name in ("y", "time"))
    return np.log(events / years).set_axis(["low", "high"])


def own_analysis(study):
    keywords = {k: study.keywords.get(k) for k in ("label_prob", "weights", "cluster")}
    first, *rest = study.with_keywords(reviewed=["y", "b"]).frames
    formula = f"{OUTCOME} + b ~ s + a + site"
    found = sas.estimate(
        rates, formula, first, *map(study.store, rest), n_replicates=20, **keywords
    )
    assert found.summary().tables[1].data[1][1].strip() == f"{found.params['low']:.4f}"
    np.testing.assert_allclose(found.t_test("low = 0").pvalue, found.pvalues["low"])
    np.testing.assert_allclose(found.wald_test("low = 0").statistic, found.tidy()["z"]["low"] ** 2)
    np.testing.assert_allclose(np.diag(found.cov_params()), found.bse**2)
    return pd.concat([found.tidy()[["estimate", "std_err"]], found.conf_int()], axis=1)


@pytest.mark.parametrize("case", CASES, ids=case_id)
def test_outputs_follow_the_change(case, tmp_path):
    change = CHANGES[case["change"]]
    studies = change.apply(make_study(case), tmp_path)
    # Copies are given other completions where some are drawn, and a file is refused.
    outputs = [curves, own_analysis][: 1 + (case["change"] not in ("copies", "streamed", "dask"))]
    for output in outputs:
        tables = []
        for study in studies:
            with switched_on(study):
                tables.append(output(study))
        assert_within_limits(change, studies[0], *({output.__name__: own} for own in tables))


@pytest.mark.parametrize("levels", [{}, {"review": "stratified", "weights": "weighted"}])
def test_the_calls_agree_on_a_rate_and_on_a_risk(levels):
    case = {name: next(iter(known)) for name, known in OPTIONS.items()} | {"follow-up": "censored"}
    study = make_study(case | levels | {"cov_type": "paper"})  # Replicates have no noise model.
    study = replace(study, rows=(rows := study.rows.assign(sex=study.rows["b"] > 0)))
    keywords = {k: study.keywords.get(k) for k in ("label_prob", "weights")}
    with switched_on(study):
        found = study.call(sas.incidence, f"{OUTCOME} ~ sex | s", times=5)
        risks = study.call(sas.mean, f"{OUTCOME} ~ sex | s", censoring_strata="sex")[1:]
        own = sas.estimate(
            lambda *table: np.exp(rates(*table)), f"{OUTCOME} ~ sex + s", *study.frames, **keywords
        )
    np.testing.assert_array_less(abs(found.rates["estimate"].values - own.params), 0.3 * own.bse)
    # The two divide the charts' correction by a group's size, and by the size that they stand for.
    charts, weight = study.frames[0], keywords["weights"]
    stood_for = charts.get(weight, 1) / charts.get(keywords["label_prob"], len(charts) / len(rows))
    sizes = [
        table.assign(size=size).groupby("sex")["size"].sum().to_numpy()
        for table, size in [(charts, stood_for), (rows, rows.get(weight, 1))]
    ]
    np.testing.assert_allclose(found.rates["std_err"], own.bse * sizes[0] / sizes[1], rtol=0.2)
    gap = abs(found.risks["estimate"].values - risks["estimate"])
    np.testing.assert_array_less(gap, risks["std_err"])
    np.testing.assert_allclose(found.risks["std_err"], risks["std_err"], rtol=0.2)
