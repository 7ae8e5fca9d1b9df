"""Later splits reuse the first one's rows and start from its fits, which changes no result."""

import dask.dataframe as dd
import numpy as np
import pytest

import sas_glm as sas
from sas_glm._base.progress import Progress

from ..helpers import NUMERIC, coded, cohort, panel, quietly, summary_value

REPEATS = 3


def assert_pools_separate_fits(formula, labeled, unlabeled, source=None, **options):
    """To a hundredth of a standard error. One generator gives each fit the seed of one repeat."""
    source = unlabeled if source is None else source
    pooled = quietly(
        sas.fit, formula, labeled, source, random_state=3, n_repeats=REPEATS, **options
    )
    rng = np.random.default_rng(3)
    separate = [
        quietly(sas.fit, formula, labeled, unlabeled, random_state=rng, **options)
        for _ in range(REPEATS)
    ]
    estimates = np.array([res.params for res in separate])
    se = np.sqrt(np.mean([res.bse**2 for res in separate], axis=0) + estimates.var(axis=0))
    assert (estimates.std(axis=0) / se).max() > 0.05  # So other folds would show.
    np.testing.assert_array_less(abs(pooled.params - estimates.mean(axis=0)) / se, 0.01)
    np.testing.assert_array_less(abs(pooled.bse - se) / se, 0.01)
    np.testing.assert_allclose(pooled.params_penalized, separate[0].params_penalized, atol=1e-6)
    return pooled


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr("sas_glm._design.blocks.making.chunk_rows", lambda width: 250)
    monkeypatch.setattr("sas_glm._design.blocks.making._JOINED_ROWS", 500)


@pytest.mark.parametrize("cluster", [None, "patient"])
@pytest.mark.parametrize("kept", ["all", "some", "none", "on Dask"])
def test_rows_are_dealt_wherever_they_are_kept(kept, cluster, short_chunks, tmp_path, monkeypatch):
    labeled, rows = panel(whole=False)
    rows.iloc[5:9, rows.columns.get_loc("s")] = np.nan
    rows.to_parquet(source := tmp_path / "rows")
    if kept == "some":
        monkeypatch.setattr("sas_glm._design.limits.KEEPING_BYTES", 50_000)
    if kept == "on Dask":
        source = dd.from_pandas(rows, 2, sort=False)
    cache = {"some": "auto", "none": False}.get(kept, True)
    options = {"cluster": cluster, "weights": "weight", "cache": cache}
    res = assert_pools_separate_fits(NUMERIC, labeled, rows, source, **options)
    assert (summary_value(res, "Passes over them:") == "2") == (cache is True)


@pytest.mark.parametrize("thinned_rows", [500, 50_000])
def test_a_guided_fit_of_rare_codes(thinned_rows, monkeypatch):
    monkeypatch.setattr("sas_glm._design.blocks.preparing._THINNED_ROWS", thinned_rows)
    monkeypatch.setattr("sas_glm._estimator.risk._COSTLY_PASS", 0)
    frames = coded(columns=40, total=17_500)
    assert_pools_separate_fits("y ~ . | s", *frames, imputer="guided")


def test_unread_charts_are_dealt_too():
    labeled, rows = (f.assign(chance=0.25) for f in cohort(n=300))
    labeled["y"] = labeled["y"].mask(np.arange(300) % 4 == 0)
    res = assert_pools_separate_fits(NUMERIC, labeled, rows, label_prob="chance")
    assert res.nobs == 1200


def test_reviewed_covariates_are_completed_for_each_split():
    labeled, rows = cohort("gaussian")
    options = {"family": "gaussian", "reviewed": ["b", "y"]}
    assert_pools_separate_fits(NUMERIC, labeled, rows.drop(columns="b"), **options)


def test_only_the_first_split_encodes_and_measures_accuracy(monkeypatch):
    stages, start = [], Progress.start

    def announce(progress, stage, reads=False):
        stages.append(stage)
        start(progress, stage, reads)

    monkeypatch.setattr(Progress, "start", announce)
    counts = []
    for n_repeats in (1, REPEATS):
        stages.clear()
        formula = "y ~ a + b + offset(np.log(years)) | s"
        sas.fit(formula, *panel("poisson"), family="poisson", n_repeats=n_repeats)
        counts.append(
            [stages.count(s) for s in ("Encoding", "Evaluating", "Starting the risk model")]
        )
    encoding, evaluating, starting = counts[0]
    assert min(counts[0]) > 0
    assert counts[1] == [encoding, evaluating, starting + REPEATS - 1]
