"""Users' text stays text in every table, and each table is still an ordinary data frame."""

import io
import pickle
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sas_glm as sas

from ..helpers import cohort, quietly

TEXT = "=A1&<b>_"


@cache
def tables():
    labeled, others = (
        rows.assign(site=rows["site"].replace("west", TEXT)).rename(
            columns={"b": TEXT}, index={0: TEXT}
        )
        for rows in cohort()
    )
    formula = f"y ~ `{TEXT}` + site | s"
    res = sas.fit(formula, labeled, others, evaluate_by="site")
    answers = [rows.assign(said=rows["site"]) for rows in (labeled, others)]
    agreement = sas.agreement("site ~ said", *answers)
    held_out = sas.cross_validate(formula, labeled, others, n_splits=3, n_repeats=1)
    return {
        "tidy": res.tidy(),
        "conf_int": res.conf_int(),
        "cov_params": res.cov_params(),
        "tests": res.wald_test_terms().table,
        "patients": res.get_prediction(labeled[:3]).summary_frame(),
        "averages": res.avg_predictions(labeled, by="site"),
        "comparisons": res.avg_comparisons(labeled, "site"),
        "metrics": res.evaluate(by="site").metrics,
        "calibration": res.evaluate(by="site").calibration(2),
        "plan": res.plan_labels([400]),
        "width": res.plan_labels(width=2),
        "wave": res.select_labels(labeled, others, 20).expected,
        "compare": sas.compare(res, sas.fit_supervised(formula, labeled)),
        "mean": sas.mean("y ~ site | s", labeled, others),
        "versus": sas.mean("y ~ site | s", labeled, others, versus="east"),
        "by_class": agreement.by_class,
        "confusion": agreement.confusion(),
        "held out": held_out.predictions[:3],
    }


def test_every_table_keeps_its_text_as_text():
    for name, table in quietly(tables).items():
        file = io.BytesIO()
        table.to_excel(file)
        cells = [cell for row in openpyxl.load_workbook(file).active for cell in row]
        assert any(TEXT in str(cell.value) for cell in cells), name
        assert not any(cell.data_type == "f" for cell in cells), name
        read = pd.read_csv(io.StringIO(table.to_csv()), header=None, dtype=str).fillna("")
        assert not any(cell.startswith("=") for cell in np.ravel(read)), name
        for text in (table.to_latex(), table.style.to_latex(), table.style.to_html()):
            assert "<b>" not in text, name


def test_every_table_is_still_a_data_frame():
    for table in quietly(tables).values():
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), pd.DataFrame(table))
        assert type(table.iloc[:, 0]) is pd.Series


def test_numbers_are_written_as_pandas_writes_them():
    table = quietly(tables)["mean"].loc[["All", "east"]]
    assert table.to_csv(float_format="%.3f") == pd.DataFrame(table).to_csv(float_format="%.3f")
    assert "SE" in table.to_latex(formatters={"std_err": lambda _: "SE"})
    assert f"| {table.iloc[0, 0]:g} " in table.to_markdown()
    pytest.importorskip("tabulate")
    assert f" {table.iloc[0, 0]:.2f} |" in table.to_markdown(floatfmt=".2f")


def test_patients_ids_come_back_from_a_csv_file():
    labeled, others = cohort()
    patients = labeled[:2].set_axis(["007", "2020-11"])
    table = sas.fit("y ~ b | s", labeled, others).get_prediction(patients).summary_frame()
    assert [line.split(",")[0] for line in table.to_csv().splitlines()[1:]] == ["007", "2020-11"]


@pytest.mark.parametrize("caption", ["In ($) or ($)", "$/day and $/year", "$5 to US$", "$5-$9"])
def test_dollars_in_a_caption_are_not_mathematics(caption):
    assert quietly(tables)["mean"].to_latex(caption=caption).count(r"\$") == 2
