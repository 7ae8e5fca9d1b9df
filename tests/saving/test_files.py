import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import NUMERIC, assert_same, cohort, notes, panel, quietly
from ..inference.by_hand.intervals import proportion

DATA = Path(__file__).parents[1] / "data"
RICH = (
    "y ~ bs(a, df=4) + poly(b, 2) + C(site, contr.sum) * flag + np.log1p(c) + cr(t, df=3, "
    "constraints='center') | s"
)


def report(res, patients):
    """Numbers from every part of a model."""
    prediction = res.get_prediction(patients)
    tables = [
        res.tidy(),
        res.cov_params(),
        res.wald_test_terms().table,
        res.plan_labels(),
        res.imputation_params,
    ]
    tables.append(prediction.summary_frame())
    if res.lambdas["lambda_direction"] == 0:
        tables.append(prediction.summary_frame(interval="population"))
    return np.concatenate([np.ravel(table) for table in tables]).tolist()


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in members["model.json"]
    members["model.json"] = members["model.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("direction", [0, 0.05])
def test_loading_and_unpickling_give_the_same_model(frames, tmp_path, direction):
    res = sas.fit(RICH, *frames, lambda_direction=direction, n_repeats=2)
    res.save(tmp_path / "model")
    for copy in (sas.load(tmp_path / "model"), pickle.loads(pickle.dumps(res))):
        assert str(copy.summary()) == str(res.summary())
        np.testing.assert_allclose(
            report(copy, frames[1][:3]), report(res, frames[1][:3]), rtol=1e-9
        )


def test_a_new_process_gives_the_same_answers(frames, tmp_path):
    res = sas.fit(RICH, *frames)
    res.save(tmp_path / "model")
    frames[1][:3].to_json(tmp_path / "rows.json", double_precision=15)
    code = (
        "import sys, pandas, sas_glm; res = sas_glm.load(sys.argv[1]); print(res.summary()); "
        "print(res.get_prediction(pandas.read_json(sys.argv[2])).summary_frame(), "
        "res.t_test('flag'))"
    )
    command = [sys.executable, "-c", code, tmp_path / "model", tmp_path / "rows.json"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    frame = res.get_prediction(frames[1][:3]).summary_frame()
    assert printed.split() == f"{res.summary()}\n{frame} {res.t_test('flag')}".split()


@pytest.mark.parametrize("name", ["exact", "penalized"])
def test_version_1_files_still_open(name):
    """The files and the numbers beside them were written once, and must never change."""
    expected = json.loads((DATA / "version_1.json").read_text())
    res = sas.load(DATA / f"version_1_{name}.sasglm")
    np.testing.assert_allclose(
        report(res, pd.DataFrame(expected["patients"])), expected[name], rtol=1e-4, atol=1e-7
    )
    assert "Labeled rows:" in str(res.summary())


def test_the_file_holds_no_rows(tmp_path):
    sizes = []
    for n, total in [(200, 1200), (2000, 12_000)]:
        sas.fit(NUMERIC, *cohort(n=n, total=total), lambda_imputation=0.02, lambda_risk=0.01).save(
            tmp_path / "model"
        )
        with zipfile.ZipFile(tmp_path / "model") as archive:
            sizes.append(
                [item.file_size for item in archive.infolist() if item.filename != "model.json"]
            )
            assert len(archive.read("model.json")) < 4000
    assert sizes[0] == sizes[1]


def test_own_functions_must_be_passed_again(frames, tmp_path):
    def log(values):
        return values / 2

    def only_for_surrogates(values):
        return values

    res = sas.fit("y ~ log(a) | only_for_surrogates(s)", *frames)
    res.save(tmp_path / "model")
    with pytest.raises(sas.SASError, match=r"functions=\{'log': log\}"):
        sas.load(tmp_path / "model")
    loaded = sas.load(tmp_path / "model", functions={"log": log})
    pd.testing.assert_series_equal(loaded.predict(frames[0]), res.predict(frames[0]))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"_f0(_x0)"', "\"__import__('pathlib').Path('ran').touch()\""),
        ('"_f0(_x0)"', "\"_x0.to_csv('ran')\""),
        ('"_f0(_x0)"', '"_x0.__class__"'),
        ('"_f0(_x0)"', '"(lambda: _x0)()"'),
        ('["np.log"]', '["np.save"]'),
    ],
)
def test_a_file_cannot_bring_its_own_code(frames, tmp_path, old, new):
    sas.fit("y ~ np.log(a) | s", *frames).save(tmp_path / "model")
    rewrite(tmp_path / "model", old, new)
    with pytest.raises(sas.SASError, match="not a known transform"):
        sas.load(tmp_path / "model")


def test_a_model_that_could_not_be_loaded_is_not_saved(frames, tmp_path):
    res = sas.fit("y ~ I(site.str.len()) | s", *frames)
    with pytest.raises(sas.SASError, match=r"cannot be saved.*named function"):
        res.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_damaged_and_newer_files(clean, tmp_path):
    path = tmp_path / "model"
    clean.save(path)
    whole = path.read_bytes()
    at = whole.rindex(b"NUMPY") - 100
    for damaged in (
        b"",
        whole[:-50],
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :],
        pickle.dumps(clean),
    ):
        path.write_bytes(damaged)
        with pytest.raises(sas.SASError, match="damaged, or is not a saved sas_glm model"):
            sas.load(path)
    path.write_bytes(whole)
    rewrite(path, '"version": 6', '"version": 99')
    with pytest.raises(sas.SASError, match="version 99, which is newer"):
        sas.load(path)


def test_a_failed_save_leaves_the_old_file(clean, frames, tmp_path, monkeypatch):
    clean.save(tmp_path / "model")
    other = sas.fit(NUMERIC, *frames)

    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        other.save(tmp_path / "model")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]
    assert_same(sas.load(tmp_path / "model"), clean)


def test_a_version_1_model_keeps_its_numbers_when_saved_again(tmp_path):
    expected = json.loads((DATA / "version_1.json").read_text())
    patients = pd.DataFrame(expected["patients"])
    sas.load(DATA / "version_1_exact.sasglm").save(tmp_path / "model")
    res = sas.load(tmp_path / "model")
    np.testing.assert_allclose(report(res, patients), expected["exact"], rtol=1e-4, atol=1e-7)
    for call in (res.evaluate, lambda: res.impute(patients)):
        with pytest.raises(sas.SASError, match="format version 1"):
            call()
    with pytest.warns(sas.SASWarning, match="format version 1"):
        assert np.isfinite(res.avg_predictions(patients)).all(axis=None)


def test_version_1_terms_keep_the_meaning_that_they_were_fitted_with():
    """Its formula has exp10(), a whole number as text, np.float64 and a text code."""
    expected = json.loads((DATA / "terms_of_version_1.json").read_text())
    res, patients = sas.load(DATA / "terms_of_version_1.sasglm"), pd.DataFrame(expected["patients"])
    for rows in (patients, patients.astype({"icd": int})):
        np.testing.assert_allclose(res.predict(rows), expected["risks"], rtol=1e-9)


def whole_report(res, patients):
    tables = [res.evaluate().metrics, res.impute(patients), res.avg_predictions(patients)]
    return report(res, patients) + np.concatenate([np.ravel(t) for t in tables]).tolist()


@pytest.mark.parametrize("name", ["exact", "penalized"])
def test_version_2_files_still_open(name):
    expected = json.loads((DATA / "version_2.json").read_text())
    found = whole_report(
        sas.load(DATA / f"version_2_{name}.sasglm"), pd.DataFrame(expected["patients"])
    )
    # The average risk's interval now reaches to the exact bounds, as any proportion's does.
    average = proportion(*expected[name][-4:-2])
    np.testing.assert_allclose(found, [*expected[name][:-4], *average], rtol=1e-4, atol=1e-7)


def test_numpys_types_need_not_be_passed_again(frames, tmp_path):
    res = sas.fit("y ~ I(c.astype(np.float64)) + np.float32(b) | s", *frames)
    res.save(tmp_path / "model")
    assert sas.load(tmp_path / "model").predict(frames[0]).equals(res.predict(frames[0]))


def test_a_version_1_direction_is_still_lowered_for_each_patient():
    expected = json.loads((DATA / "tuned_direction_of_version_1.json").read_text())
    res = sas.load(DATA / "tuned_direction_of_version_1.sasglm")
    with pytest.warns(sas.SASWarning, match="Do not trust the intervals for patients"):
        prediction = res.get_prediction(expected["patients"])
    np.testing.assert_allclose(prediction.summary_frame(), expected["intervals"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:With Surv.., impute")
def test_version_3_files_still_open():
    expected = json.loads((DATA / "version_3.json").read_text())
    res = sas.load(DATA / "version_3.sasglm")
    found = whole_report(res, pd.DataFrame(expected["patients"]))
    np.testing.assert_allclose(found, expected["report"], rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(res.evaluate(by="flag").metrics, expected["subgroups"], rtol=1e-4)
    np.testing.assert_allclose(res.plan_labels(width=2), expected["plan"], rtol=1e-4)
    assert "Horizon: 5" in notes(res)


def test_version_4_files_still_open():
    expected = json.loads((DATA / "version_4.json").read_text())
    res = sas.load(DATA / "version_4.sasglm")
    risks = res.get_prediction(pd.DataFrame(expected["patients"])).summary_frame()
    np.testing.assert_allclose(risks, expected["risks"], rtol=1e-4)
    np.testing.assert_allclose(res.tidy(), expected["coefficients"], rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(res.evaluate().metrics, expected["accuracy"], rtol=1e-4)
    np.testing.assert_allclose(res.plan_labels(width=2), expected["plan"], rtol=1e-4)
    assert "60 of the 600 charts that were drawn are unread" in notes(res)
    assert "packs (R-squared" in notes(res)


@pytest.mark.parametrize("version", [5, 6])
def test_later_files_still_open(version):
    expected = json.loads((DATA / f"version_{version}.json").read_text())
    res, cox = (sas.load(DATA / f"version_{version}{kind}.sasglm") for kind in ("", "_cox"))
    patients = pd.DataFrame(expected.pop("patients"))
    found = {
        "coefficients": res.tidy(),
        "accuracy": res.evaluate().metrics,
        "average": res.avg_predictions(patients),
        "hazards": cox.tidy(),
        "ratios": cox.get_prediction(patients).summary_frame(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-4, atol=1e-7)


def test_a_version_2_file_warns_where_it_lacks_what_an_answer_needs(tmp_path):
    frames = [rows.assign(chance=0.19 + 0.02 * rows["flag"]) for rows in panel("poisson")]
    formula, options = (
        "y ~ a + offset(np.log(years)) | s",
        {"family": "poisson", "label_prob": "chance"},
    )
    quietly(sas.fit, formula, *frames, **options).save(tmp_path / "model")
    rewrite(tmp_path / "model", '"version": 6', '"version": 2')
    old = sas.load(tmp_path / "model")
    with pytest.warns(sas.SASWarning, match="count the offset as the model's own work"):
        old.evaluate()
    with pytest.warns(sas.SASWarning, match="only for exposures like those of the study"):
        old.get_prediction(frames[0]).conf_int(interval="population")
    alone = sas.fit_supervised(formula, frames[0], lambda_direction=0.05, **options)
    with pytest.warns(sas.SASWarning, match="without the variance of its labels"):
        assert sas.compare(old, alone)["SAS", "se_ratio"].isna().all()


def test_a_rare_word_for_unknown_is_warned_of_but_not_saved(frames, tmp_path):
    labeled = frames[0].assign(status=frames[0]["y"].map({0: "control", 1: "case"}))
    labeled.loc[3, "status"] = "unknown"
    with pytest.warns(sas.SASWarning, match="'unknown' on 1 labeled"):
        sas.fit("I(status == 'case') ~ a | s", labeled, frames[1]).save(tmp_path / "model")
    assert b"unknown" not in zipfile.ZipFile(tmp_path / "model").read("model.json")


def test_a_file_that_was_not_rewound_is_not_called_damaged(clean):
    clean.save(file := io.BytesIO())
    with pytest.raises(sas.SASError, match=r"seek\(0\)"):
        sas.load(file)


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix's file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_a_draft_is_no_more_readable_than_the_file_it_replaces(clean, tmp_path, monkeypatch, mode):
    clean.save(path := tmp_path / "model")
    (tmp_path / "other").touch()
    assert path.stat().st_mode == (tmp_path / "other").stat().st_mode
    path.chmod(mode)
    while_written = []
    monkeypatch.setattr(os, "fsync", lambda file: while_written.append(os.fstat(file).st_mode))
    clean.save(path)
    assert [found & 0o777 & ~mode for found in while_written] == [0]
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize(
    "term",
    [
        "I(c.isin([1] * 10000))",
        "I(site.isin(codes))",
        "I(site.map(scores))",
        "I(site.str.replace('st', 'stern') == 'western')",
        "I(site.replace({'^w.*': 'the far west'}, regex=True))",
        "pd.cut(b, np.array([-9, 0, 9]))",
        "pd.cut(b, **{'bins': [-9, 0, 9]})",
        "np.select([b > 1, b > 0], ['high', 'middle'], 'low')",
        "I(np.array([1, 2]) @ np.array([a, b]))",
        "I(c.astype('O') ** 2)",
    ],
)
def test_ordinary_terms_are_within_the_limit_on_work(frames, tmp_path, term):
    codes = ["west", *(f"code {i}" for i in range(20_000))]
    scores = dict.fromkeys(codes, 1.0) | {"east": 2.0, "north": 4.0}  # noqa: F841
    res = sas.fit(f"y ~ {term} | s", *frames)
    res.save(tmp_path / "model")
    for rows in (frames[0][:1], frames[1]):
        assert sas.load(tmp_path / "model").predict(rows).equals(res.predict(rows))
