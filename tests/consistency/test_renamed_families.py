"""A family is all in its own file: a copy under another name must give the same outputs."""

import copy
import re
from pathlib import Path

import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._families.registry import FAMILIES

from .changes import CHANGES
from .options import OPTIONS
from .outputs import OUTPUTS
from .study import make_study, switched_on
from .test_changes import compute_outputs


def words(study):
    """The text of the summary and of the plots, without the family's name."""
    with switched_on(study):
        fit, ratio = study.fit, study.fit._record.family.ratio_words is not None
        plots = [
            fit.plot_coefficients(),
            fit.plot_coefficients(exponentiate=ratio),
            fit.plot_risks(study.new),
            fit.plot_predictions(study.new, "site"),
            fit.evaluate().plot_calibration(),
        ]
        summary = re.sub(r"Family: +\w+", "", str(fit.summary()))
    return [summary, *((ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) for ax in plots)]


@pytest.mark.parametrize(
    ("level", "follow_up"),
    [*((name, "complete") for name in OPTIONS["family"]), ("binomial", "censored")],
)
def test_a_renamed_copy_gives_the_same_outputs(level, follow_up, monkeypatch, tmp_path):
    case = {name: next(iter(levels)) for name, levels in OPTIONS.items()}
    study = make_study(
        case | {"family": level, "follow-up": follow_up, "offset": "offset", "imputer": "guided"}
    )
    twin = copy.copy(FAMILIES[study.keywords["family"]])
    twin.name = "twin"
    monkeypatch.setitem(FAMILIES, "twin", twin)
    _, renamed = CHANGES["loaded"].apply(study.with_keywords(family="twin"), tmp_path)
    expected, found = (compute_outputs(s, OUTPUTS) for s in (study, renamed))
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, obj=name)
    assert words(renamed) == words(study)


def test_no_other_file_tests_a_familys_name():
    names = "|".join(FAMILIES)
    condition = re.compile(rf"""(==|!=|in) [(\[{{]?"({names})"|"({names})": """)
    package = Path(sas.__file__).parent
    files = (path for path in package.rglob("*.py") if path.parent.name != "_families")
    assert [path.name for path in files if condition.search(path.read_text())] == []
