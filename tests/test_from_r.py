"""Calls as R makes them, and the script of the manual's page on R."""

import _thread
import os
import queue
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sas_glm as sas
from sas_glm._api.pipeline import caller_scope
from sas_glm._base.arguments import whole_number

from .helpers import MIXED, assert_same, quietly

ROOT = Path(__file__).parents[1]
CHECKS = """
stopifnot(
  py_to_r(fit$n_labeled) == 400, py_to_r(fit$n_unlabeled) == 3590,
  coefficients$term == c("Intercept", "age", "smoking[T.former]", "smoking[T.never]"),
  abs(coefficients$estimate - c(-3.3, 0.05, -0.7, -0.7)) < 3 * coefficients$std_err,
  abs(risks$mean - plogis(c(-1.75, 0.2))) < 0.1,
  c(500, 1000) %in% to_r(fit$plan_labels(c(500, 1000)))$n_labeled
)
"""


def test_the_manuals_script_runs(tmp_path):
    has_reticulate = ["Rscript", "-e", "library(reticulate)"]
    if not shutil.which("Rscript") or subprocess.run(has_reticulate).returncode:
        pytest.skip("R and reticulate are not installed")
    page = (ROOT / "docs" / "from-r.md").read_text(encoding="utf-8")
    (script,) = re.findall(r"```r\n(.*?)```", page, re.DOTALL)
    (tmp_path / "script.R").write_text(script + CHECKS, encoding="utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        ["Rscript", tmp_path / "script.R"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "'age' on 10" in done.stderr


def test_a_call_with_no_python_caller_has_no_variables():
    found = queue.Queue()
    _thread.start_new_thread(lambda: found.put(caller_scope()), ())
    assert found.get(timeout=10) == {}


def test_whole_numbers_may_be_floats(frames):
    res = sas.fit(MIXED, *frames, n_folds=4.0, random_state=3.0, n_repeats=1.0)
    assert_same(res, sas.fit(MIXED, *frames, n_folds=4, random_state=3))
    assert res.plan_labels([500.0, 1000.0]).equals(res.plan_labels([500, 1000]))


@pytest.mark.parametrize("value", [4.5, np.nan, np.inf, True, "4"])
def test_other_values_are_not_whole_numbers(value):
    with pytest.raises(sas.SASError, match="n must be a whole number"):
        whole_number("n", value, 1)


@pytest.mark.parametrize("dtype", ["int32", "int64", "Int64", object])
@pytest.mark.parametrize("formula", ["y ~ c | s", "y ~ C(c) | s", "y ~ a | s + c"])
def test_a_missing_integer_is_missing(frames, formula, dtype):
    gaps = [f.assign(c=f["c"].mask(f.index % 50 == 0)) for f in frames]
    from_r = [f.assign(c=f["c"].fillna(-(2**31)).astype(int).astype(dtype)) for f in gaps]
    with pytest.warns(sas.SASWarning, match="'c' on 4.*'c' on 20"):
        res = sas.fit(formula, *from_r)
    assert_same(res, quietly(sas.fit, formula, *gaps))
