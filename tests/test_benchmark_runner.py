"""A benchmark resumes from stored draws only while nothing that they depend on has changed."""

import runpy
from dataclasses import replace
from functools import cache, partial

import pandas as pd
import pytest

from benchmarks import runner
from benchmarks.populations import Population

FILES = {
    "package/inner/solver.py": "STEPS = 1\n",
    "sub/study.py": "def draw(n, seed):\n    return {'x': 1}\n\ndef f():\n    from . import near\n",
    "sub/near.py": "from ..far import SIZE\n",
    "far.py": "SIZE = 1\n",
    "other.py": "SIZE = 1\n",
}


def forget():
    """Leave the runner as a new process finds it."""
    for read_once in (runner._package, runner._benchmark, runner._versions):
        read_once.cache_clear()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(runner, "PACKAGE", tmp_path / "package")
    monkeypatch.setattr(runner, "RUNS", tmp_path / "runs")
    yield tmp_path
    forget()


def run(folder, argument=1, count=2, only=""):
    forget()
    draw = runpy.run_path(str(folder / "sub/study.py"))["draw"]
    return runner.run("study", partial(draw, argument), count, only)


def is_stored(folder, argument=1):
    return bool(run(folder, argument, only="no case"))


@pytest.mark.parametrize("name", FILES)
def test_code_that_the_draws_use_counts_and_its_prose_does_not(folder, name):
    run(folder)
    (folder / name).write_text(f'"""A docstring."""\n\n{FILES[name]}# A comment.\n')
    assert is_stored(folder)
    (folder / name).write_text(f"{FILES[name]}NEW = 2\n")
    assert is_stored(folder) == (name == "other.py")


def test_the_arguments_count(folder):
    population = Population(pd.DataFrame({"y": [0, 1], "a": [1, 2], "s": [3, 4]}), "y ~ a | s")
    run(folder, population)
    assert population.x.shape == (2, 2)  # This is now cached on the population.
    assert is_stored(folder, population)
    assert not is_stored(folder, replace(population, labels=9))
    assert not is_stored(folder, replace(population, rows=population.rows.assign(s=[3, 5])))
    with pytest.raises(TypeError, match="cannot be keyed"):
        run(folder, object())


def test_a_cached_function_counts_as_the_function(folder):
    run(folder, cache(forget))
    assert is_stored(folder, forget)
    assert not is_stored(folder, cache(is_stored))


def test_the_versions_of_the_libraries_count(folder, monkeypatch):
    (installed := folder / "numpy.dist-info").mkdir()
    monkeypatch.syspath_prepend(folder)
    (installed / "METADATA").write_text("Name: numpy\nVersion: 1.0\n")
    run(folder)
    assert is_stored(folder)
    (installed / "METADATA").write_text("Name: numpy\nVersion: 1.1\n")
    assert not is_stored(folder)


def test_more_draws_are_added_to_the_stored_ones(folder):
    run(folder)
    (stored,) = runner.RUNS.iterdir()
    stored.write_text(stored.read_text().replace("1", "7"))
    assert list(run(folder, count=3)["x"]) == [7, 7, 1]
