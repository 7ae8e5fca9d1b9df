import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import LogisticRegression

import sas_glm as sas

from ..helpers import NUMERIC


def scorers(res):
    return res.predict, res.impute, lambda rows: res.get_prediction(rows).summary_frame()["mean_se"]


def test_one_patient_as_a_dict_or_a_series(clean, frames):
    patient = frames[1].iloc[4]
    for score in scorers(clean):
        expected = score(frames[1].iloc[[4]])
        pd.testing.assert_series_equal(score(patient), expected)
        np.testing.assert_allclose(score(patient.to_dict()), expected)
        np.testing.assert_allclose(
            score(patient.to_dict() | {"a": [patient["a"], None]}), [expected.iloc[0], np.nan]
        )


@pytest.mark.parametrize("index", [None, "t", ["site", "t"]])
def test_parquet_and_dask_are_scored_in_chunks_on_their_index(
    clean, frames, tmp_path, monkeypatch, index
):
    rows = (
        frames[1]
        if index is None
        else frames[1]
        .set_axis(frames[1].set_index(index).index)
        .rename_axis(np.char.upper(index).tolist())
    )
    rows.iloc[5, 0] = np.nan
    rows.to_parquet(tmp_path / "rows")
    monkeypatch.setattr("sas_glm._sources.source._CHUNK_ROWS", 300)
    sources = [
        tmp_path / "rows",
        *([] if isinstance(index, list) else [dd.from_pandas(rows, 3, sort=False)]),
    ]
    for score in scorers(clean):
        for source in sources:
            pd.testing.assert_series_equal(score(source), score(rows), check_index_type=False)


def test_a_patient_outside_a_splines_range_does_not_stop_the_batch(frames):
    res, rows = sas.fit("y ~ bs(a, df=4) + b | s", *frames), frames[1][:3]
    for score in scorers(res):
        with pytest.warns(sas.SASWarning, match="2 of the rows lie outside the range"):
            found = score(rows.assign(a=[-5, rows["a"].iloc[1], 500]))
        np.testing.assert_allclose(found, [np.nan, score(rows).iloc[1], np.nan])


def test_a_prediction_has_statsmodels_attributes(clean, frames):
    prediction = clean.get_prediction(frames[1][:5])
    found = np.c_[prediction.predicted_mean, prediction.se_mean, prediction.conf_int(alpha=0.1)]
    np.testing.assert_array_equal(found, prediction.summary_frame(0.1).iloc[:, :4])


def test_the_imputation_is_the_lassos_and_survives_saving(frames, tmp_path):
    res, rows = sas.fit("y ~ a | np.exp(s / 3) + site", *frames), frames[1]
    w = np.c_[
        np.ones(1000),
        rows["a"],
        np.exp(rows["s"] / 3),
        rows["site"] == "north",
        rows["site"] == "west",
    ]
    res.save(tmp_path / "model")
    for model in (res, sas.load(tmp_path / "model")):
        pd.testing.assert_series_equal(
            model.impute(rows), pd.Series(special.expit(w @ res.imputation_params), rows.index)
        )
    with pytest.raises(sas.SASError, match="labeled rows alone"):
        sas.fit_supervised(NUMERIC, frames[0]).impute(rows)


@pytest.mark.parametrize(
    ("surrogate", "options", "reason"),
    [
        ("s", {"imputer": LogisticRegression()}, "its imputer, LogisticRegression"),
        ("halved(s)", {}, r"the code of halved\(s\)"),
        ("I(s.apply(lambda v: v / 2))", {}, "the code of I"),
    ],
)
def test_a_model_saves_without_an_imputer_that_a_file_cannot_hold(
    frames, tmp_path, surrogate, options, reason
):
    def halved(values):
        return values / 2

    res = sas.fit(f"y ~ a | {surrogate}", *frames, **options)
    assert res.impute(frames[1]).corr(frames[1]["s"]) > 0.9
    res.save(tmp_path / "model")
    for copy in (pickle.loads(pickle.dumps(res)), loaded := sas.load(tmp_path / "model")):
        assert copy.predict(frames[1]).equals(res.predict(frames[1]))
    with pytest.raises(sas.SASError, match=f"cannot impute, because a file cannot hold {reason}"):
        loaded.impute(frames[1])
