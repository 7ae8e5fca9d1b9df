"""Each case runs every output on a study and on its changed twin."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sas_glm as sas

from .changes import APART, CHANGES, FACTORS, ROUGHLY
from .options import case_id, pairwise
from .outputs import OUTPUTS
from .study import make_study, switched_on

CASES = pairwise(FACTORS, APART)


def compute_outputs(study, names):
    tables = {}
    with switched_on(study):
        for name in names:
            output = OUTPUTS[name]
            if errors := [error for level, error in output.refused.items() if study.has(level)]:
                with pytest.raises(sas.SASError, match="|".join(errors)):
                    output.compute(study)
            else:
                tables[name] = output.compute(study)
    return tables


def gaps(before, after):
    """By column, in standard errors. Where there are none, a tenth of each value stands in."""
    assert before.shape == after.shape
    if "metric" in before.index.names:  # A weak model's slope has no interval, in both studies.
        withheld = (before.index.get_level_values("metric") == "calibration_slope")[:, None]
        withheld = withheld & before.isna().to_numpy() & after.isna().to_numpy()
        before, after = before.mask(withheld, 1.0), after.mask(withheld, 1.0)
    assert np.isfinite(before.to_numpy(float)).all()
    unit = 0.1 * before.abs().clip(lower=0.01)
    if "std_err" in before:
        unit = pd.DataFrame(dict.fromkeys(before, before["std_err"]))
    if "z" in before:  # It is in standard errors already, so near zero a tenth of it is rounding.
        unit["z"] = unit["z"].clip(lower=0.01)
    found = np.abs(before.to_numpy(float) - after.to_numpy(float)) / unit.to_numpy(float)
    found = dict(zip(before.columns, found.max(axis=0), strict=True))
    if "chance" in before:
        found["chance"] = p_value_gaps(before["chance"], after["chance"]).max()
    return found


def p_value_gaps(before, after):
    """On the log scale, in units of what a tenth of z would do. A third decimal may be rounding."""
    smaller, larger = np.sort([before, after], axis=0).clip(min=1e-9)
    return np.log(larger / (smaller + 0.001)).clip(min=0) / (0.1 - 0.2 * np.log(larger))


def test_a_small_p_value_cannot_pass_for_a_large_one():
    assert p_value_gaps([0.01], [0.09]) > 3 * ROUGHLY["chance"]
    assert p_value_gaps(*2 * special.ndtr([[-2.0], [-2.15]])) < ROUGHLY["chance"]


def assert_within_limits(change, study, before, after):
    """`before` and `after` have each output's table, by its name."""
    wrong = {
        (name, column): round(float(gap), 3)
        for name in before
        for column, gap in gaps(before[name], after[name]).items()
        if not gap <= change.limit(study, name, column)
    }
    assert not wrong, f"differences in standard errors: {wrong}"


@pytest.mark.parametrize("case", CASES, ids=case_id)
def test_outputs_follow_the_change(case, tmp_path):
    change = CHANGES[case["change"]]
    names = [name for name in OUTPUTS if name not in change.differs]
    studies = change.apply(make_study(case), tmp_path)
    before, after = (compute_outputs(study, names) for study in studies)
    assert_within_limits(change, studies[0], before, after)
