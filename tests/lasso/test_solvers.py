"""Which coordinate descent runs, and that NumPy's takes glmnet's place."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sas_glm as sas
from sas_glm._lasso import descent, glmnet

from ..helpers import NUMERIC


def test_a_result_names_the_solver_that_ran(solver, frames, tmp_path, monkeypatch):
    monkeypatch.delattr(descent if solver == "glmnet" else glmnet, "descend")
    res = sas.fit(NUMERIC, *frames)
    res.save(tmp_path / "model")
    monkeypatch.setattr(glmnet, "is_usable", lambda: solver != "glmnet")
    assert res.solver == sas.load(tmp_path / "model").solver == solver


def test_the_files_of_earlier_releases_were_solved_by_glmnet():
    assert sas.load(Path(__file__).parents[1] / "data" / "version_4.sasglm").solver == "glmnet"


@pytest.mark.parametrize(
    ("version", "code"), [("0.6.0", "raise ImportError('GLIBC')"), ("0.7.0", "elnet_point = print")]
)
def test_a_broken_or_unknown_glmstar_is_passed_over(tmp_path, version, code):
    files = {
        f"glmstar-{version}.dist-info/METADATA": f"Name: glmstar\nVersion: {version}\n",
        "glmnet/__init__.py": "",
        "glmnet/_elnet_point.py": code,
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    script = """
import sas_glm as sas
data = sas.simulate(n_labeled=100, n_total=500, p=3, q=1)
print(sas.fit(data.formula, data.labeled, data.unlabeled).solver)
"""
    settings = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, env=settings)
    assert printed.stdout.strip() == b"numpy", printed.stderr


def test_numpy_sweeps_as_the_textbook_does():
    """The linear solve would make up for a poor sweep, so the lassos' tests cannot see one."""
    rng = np.random.default_rng(0)
    root = np.asfortranarray(rng.normal(size=(20, 8)) + rng.normal(size=(20, 1)))
    gradient, start = 5 * rng.normal(size=(2, 8))
    penalty, gram = np.linspace(0, 60, 8), root.T @ root
    expected = start.copy()
    for _, j in np.ndindex(5, 8):
        free = expected[j] - (gradient + gram @ (expected - start))[j] / gram[j, j]
        expected[j] = np.sign(free) * max(abs(free) - penalty[j] / gram[j, j], 0)
    assert set(np.sign(expected)) == {-1, 0, 1}
    found = descent.descend(root, gram.diagonal(), gradient, penalty, start, 0, 5)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("solver", ["glmnet"], indirect=True)
def test_numpy_stops_where_glmnet_does(solver):
    rng = np.random.default_rng(0)
    for rows in rng.integers(5, 40, size=200):
        root = rng.normal(size=(rows, 12)) + 2 * rng.random() * rng.normal(size=(rows, 1))
        root[:, 3] = 0
        gradient, penalty = rng.normal(size=rows) @ root, 10 * rng.random(12)
        start = rng.normal(size=12) * rng.integers(2, size=12)
        problem = np.asfortranarray(root), np.sum(root**2, axis=0), gradient, penalty, start
        limits = 10 ** -rng.uniform(0, 12), int(rng.integers(2, 30))
        found, expected = (each.descend(*problem, *limits) for each in (descent, glmnet))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)
