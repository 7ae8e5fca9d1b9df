"""The examples on the result's methods. Pytest misses them, as the class names another module."""

import doctest
import inspect

import pytest

import sas_glm as sas

METHODS = [
    name
    for name, method in inspect.getmembers(sas.SASResult, inspect.isfunction)
    if ">>>" in (method.__doc__ or "")
]


def run_examples(documented, names):
    """Check a docstring's examples, starting from these names, and return the names they leave."""
    text, title = inspect.getdoc(documented), documented.__qualname__
    examples = doctest.DocTestParser().get_doctest(text, names, title, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(examples, clear_globs=False).failed == 0
    return examples.globs


@pytest.fixture(scope="module")
def names_from_the_class():
    return run_examples(sas.SASResult, {})


@pytest.mark.parametrize("name", METHODS)
def test_the_example_gives_what_it_shows(name, names_from_the_class):
    run_examples(getattr(sas.SASResult, name), names_from_the_class)
