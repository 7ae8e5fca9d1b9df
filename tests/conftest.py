import matplotlib
import pytest

import sas_glm as sas

from .helpers import MIXED, cohort

matplotlib.use("Agg")


@pytest.fixture
def frames():
    return cohort()


@pytest.fixture(scope="session")
def clean():
    """The fit of `MIXED` on `frames`, which messier forms must reproduce."""
    return sas.fit(MIXED, *cohort())
