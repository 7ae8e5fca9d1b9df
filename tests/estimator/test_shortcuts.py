"""Sparse columns, thinned starts and threads change no result."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_info, threadpool_limits

import sas_glm as sas
from sas_glm._base.matrix import Matrix
from sas_glm._base.rank import choose_precision
from sas_glm._estimator.inference import Exact

from ..helpers import FIXED, NUMERIC, assert_same, coded, cohort, panel, quietly


def assert_close(res, expected):
    """To a thousandth of a standard error."""
    assert res.lambdas == pytest.approx(expected.lambdas)
    for name in ("params", "bse", "params_penalized"):
        assert (abs(getattr(res, name) - getattr(expected, name)) / expected.bse).max() < 1e-3


@pytest.mark.parametrize(
    "options",
    [{}, {"imputer": "guided", "weights": "w", "cluster": "id"}, {"imputer": LogisticRegression()}],
)
def test_sparse_columns_give_the_dense_answer(options, monkeypatch):
    frames = [f.assign(twin=f["code5"], w=1 + f.index % 3, id=f.index // 2) for f in coded()]
    formula, sparse_grams, gram = "y ~ . - w - id + code2:age | s + s:code3", [], Matrix.gram
    monkeypatch.setattr(
        Matrix, "gram", lambda x, w: sparse_grams.append(x.sparse is not None) or gram(x, w)
    )
    res = quietly(sas.fit, formula.replace(". -", ". + code3 -"), *frames, **options)
    assert any(sparse_grams)
    monkeypatch.setattr("sas_glm._design.blocks.preparing._ENOUGH_SPARSE", 1000)
    assert_close(res, quietly(sas.fit, formula.replace(". -", ". + code3 -"), *frames, **options))


@pytest.mark.parametrize("most_pairs", [0, 10**6])
@pytest.mark.parametrize("share", [0, 0.2])
def test_a_sparse_gram_matrix_is_the_dense_one(most_pairs, share, monkeypatch):
    monkeypatch.setattr("sas_glm._base.matrix._MOST_PAIRS", most_pairs)
    monkeypatch.setattr("sas_glm._base.matrix._PANEL", 5)
    rng, at = np.random.default_rng(0), np.array([0, 4])
    values = rng.normal(size=(60, 12)) * (rng.random((60, 12)) < share)
    center = rng.normal(size=12)
    values[:, at] = center[at] = 0
    x = Matrix(np.c_[np.ones(60), rng.normal(size=60)], sparse.csr_array(values), at, center)
    ready = x.rounded(np.float32)
    grouped = ready.by_group(np.arange(60) % 7, rng.normal(size=60))
    for rows in (x, ready, ready, ready[10:30], grouped):
        weight, whole = rng.random(len(rows)), rows.to_array()
        np.testing.assert_allclose(rows.gram(weight), (whole.T * weight) @ whole, atol=1e-11)


@pytest.mark.parametrize(
    "dtype",
    [
        "int8",
        bool,
        "Sparse[int]",
        "Sparse[bool]",
        pd.SparseDtype(float, 0),
        "Sparse[float]",
        "category",
    ],
)
def test_codes_may_be_stored_in_any_way(dtype, monkeypatch):
    monkeypatch.setattr("sas_glm._sources.source._CHUNK_ROWS", 1000)
    labeled, unlabeled = coded()
    unlabeled.loc[900, "age"] = np.nan
    stored = [f.astype(dict.fromkeys(f.filter(like="code"), dtype)) for f in (labeled, unlabeled)]
    res, expected = (
        quietly(sas.fit, "y ~ . | s", *pair) for pair in (stored, (labeled, unlabeled))
    )
    pd.testing.assert_frame_equal(
        res.tidy().set_axis(expected.params.index), expected.tidy(), atol=1e-6
    )
    np.testing.assert_allclose(res.predict(stored[1]), expected.predict(unlabeled), atol=1e-6)


@pytest.mark.parametrize("imputer", ["lasso", "guided"])
@pytest.mark.parametrize("penalties", [FIXED, {"lambda_imputation": 0.02}])
def test_starting_from_thinned_rows_moves_nothing(imputer, penalties, monkeypatch):
    frames, formula = panel(total=6000), "y ~ a + b + offset(np.log(years)) | s"
    options = {"imputer": imputer, "weights": "weight", **penalties}
    expected = sas.fit(formula, *frames, **options)
    monkeypatch.setattr("sas_glm._design.blocks.preparing._THINNED_ROWS", 1000)
    res = sas.fit(formula, *frames, **options)
    assert not res.params.equals(expected.params)
    assert_close(res, expected)


def threads():
    return [library["num_threads"] for library in threadpool_info()]


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr("sas_glm._design.blocks.making._WORTH_A_THREAD", 0)
    fits = []
    for count in (1, 2):
        with threadpool_limits(count):
            fits.append(sas.fit(NUMERIC, *cohort()))
    assert fits[0].tidy().equals(fits[1].tidy())


def test_blas_is_held_to_one_thread_and_left_as_it_was(frames, clean):
    during = []

    def watch(values):
        during.append(
            {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}
        )
        if len(values) == 999:
            raise KeyboardInterrupt
        return values

    with threadpool_limits(2):
        before = threads()
        assert_same(
            sas.fit("y ~ watch(a) + b + c + site + flag | s + t", *frames), clean, names=False
        )
        with pytest.raises(KeyboardInterrupt):
            sas.fit("y ~ watch(a) | s", frames[0], frames[1][1:])
        assert threads() == before
    assert during[-1] == {1}


def test_a_very_wide_covariance_picks_out_the_same_variances():
    root = np.random.default_rng(0).normal(size=(5, 1100))
    exact = Exact(root[0], root.T @ root, root.T @ root, np.empty((1100, 0)), root[1])
    np.testing.assert_allclose(exact.project(2 * np.eye(1100)).variance, 4 * (root**2).sum(axis=0))


def test_single_precision_needs_every_training_set_to_be_well_conditioned():
    x = np.random.default_rng(0).normal(size=(3, 1000, 200))
    assert choose_precision([rows.T @ rows for rows in x], 3000) is np.float32
    x[1:, :, 7] = x[1:, :, 6]
    assert choose_precision([rows.T @ rows for rows in x], 3000) is np.float64
