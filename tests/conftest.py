from importlib import metadata

import matplotlib
import pytest
from matplotlib import pyplot

import sas_glm as sas
from sas_glm._lasso import glmnet

from .helpers import MIXED, cohort

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(params=["glmnet", "numpy"])
def solver(request, monkeypatch):
    """Runs a test under each solver. A glmstar that is installed and goes unused fails it."""
    if request.param == "numpy":
        monkeypatch.setattr(glmnet, "is_usable", lambda: False)
    elif any(metadata.distributions(name="glmstar")):
        assert glmnet.is_usable()
    else:
        pytest.skip("glmstar is not installed")
    return request.param


@pytest.fixture
def frames():
    return cohort()


@pytest.fixture(scope="session")
def clean():
    """The fit of `MIXED` on `frames`, which messier forms must reproduce."""
    return sas.fit(MIXED, *cohort())
