"""A Cox model under every pair of options and changes: each output follows, or is refused."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas
from sas_glm._families.registry import FAMILIES

from .changes import APART, CHANGES, FACTORS
from .options import OPTIONS, case_id, pairwise
from .outputs import OUTPUTS
from .study import as_cox, make_study, switched_on
from .test_changes import assert_within_limits, compute_outputs

OF_RATIOS = [
    "coefficients",
    "supervised",
    "adjusted",
    "joint_tests",
    "penalties",
    "predictions",
    "individual_intervals",
    "plans",
    "waves",
    "comparison",
]
OF_OTHER_MODELS = ["summary", "shares", "agreements", "first_plans", "first_waves", "drawn_waves"]
"""Every other output must be refused."""

ONLY = {"family": ["binomial"], "follow-up": ["censored"], "direction": ["exact"]}
ONLY |= {"subgroups": ["overall"], "imputer": ["lasso", "guided", "relaxed"]}
# With no intercept to take up a constant offset, it moves every prediction.
ONLY["change"] = [name for name in CHANGES if name not in ("flipped_outcome", "constant_offset")]
# Unlike pseudo-values, the risk sets of follow-up that every row has can be streamed.
CASES = pairwise(FACTORS | ONLY, APART - {frozenset(("exposure", "censored"))})
PLAIN = {name: next(iter(levels)) for name, levels in OPTIONS.items()} | {"follow-up": "censored"}


def without_intercept(study):
    return replace(study, contrasts=study.contrasts[1:, 1:], constants=study.constants[1:])


def on_log_scale(outputs):
    """The limits are for symmetric intervals, which those of a patient's hazard ratio are not."""
    ratios = outputs["individual_intervals"]
    logs = np.log(ratios).assign(std_err=ratios["std_err"] / ratios["estimate"])
    return outputs | {"individual_intervals": logs}


@pytest.mark.parametrize("case", CASES, ids=case_id)
def test_outputs_follow_the_change(case, tmp_path):
    change = CHANGES[case["change"]]
    names = [name for name in OF_RATIOS if name not in change.differs]
    studies = list(map(without_intercept, change.apply(as_cox(make_study(case)), tmp_path)))
    before, after = (on_log_scale(compute_outputs(study, names)) for study in studies)
    assert_within_limits(change, studies[0], before, after)


def test_every_output_about_absolute_risk_points_to_a_horizon():
    study = as_cox(make_study(PLAIN))
    others = [OUTPUTS[name].compute for name in OUTPUTS.keys() - {*OF_RATIOS, *OF_OTHER_MODELS}]
    plots = [lambda s: s.fit.plot_risks(s.new), lambda s: s.fit.plot_predictions(s.new, "b")]
    for compute in others + plots:
        with switched_on(study), pytest.raises(sas.SASError, match=r"absolute risks.*horizon=5"):
            compute(study)


def test_a_renamed_copy_gives_the_same_outputs(monkeypatch, tmp_path):
    study, twin = without_intercept(as_cox(make_study(PLAIN))), copy.copy(FAMILIES["cox"])
    twin.name = "twin"
    monkeypatch.setitem(FAMILIES, "twin", twin)
    _, renamed = CHANGES["loaded"].apply(study.with_keywords(family="twin"), tmp_path)
    expected, found = (compute_outputs(s, OF_RATIOS) for s in (study, renamed))
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, obj=name)
