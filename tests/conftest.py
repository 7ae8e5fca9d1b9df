import matplotlib
import pytest
from matplotlib import pyplot

import sas_glm as sas

from .helpers import MIXED, cohort

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def frames():
    return cohort()


@pytest.fixture(scope="session")
def clean():
    """The fit of `MIXED` on `frames`, which messier forms must reproduce."""
    return sas.fit(MIXED, *cohort())
