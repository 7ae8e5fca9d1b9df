"""A reviewed covariate in an interaction, and averages over a cohort that mostly lacks it."""

import pandas as pd
import pytest

import sas_glm as sas

from .changes import APART, CHANGES, FACTORS
from .options import COMPLETED, case_id, pairwise
from .study import make_study, switched_on
from .test_changes import assert_within_limits

ONLY = {"reviewed": sorted(COMPLETED), "direction": ["exact"], "subgroups": ["overall"]}
ONLY |= {"imputer": ["lasso"], "unpenalized": ["shrunk"], "cov_type": ["calibrated"]}
ONLY |= {"family": ["binomial", "gaussian", "poisson"], "follow-up": ["complete", "censored"]}
ONLY["change"] = [
    *("copies", "unit_of_weights", "constant_offset", "rescaled_columns", "sparse_storage"),
    *("streamed", "dask", "loaded"),
]
CASES = pairwise(FACTORS | ONLY, APART)


def outputs(study):
    with switched_on(study):
        fit = study.reopen(study.call(sas.fit, study.formula("a + b * flag + site")))
        cohort = study.store(pd.concat(study.frames, ignore_index=True))
        tables = {
            "coefficients": fit.tidy(terms=["b", "flag", "b:flag"]),
            "subgroup_differences": fit.avg_comparisons(cohort, "site", ["east", "west"], by="sex"),
        }
    return {name: table[["estimate", "std_err"]] for name, table in tables.items()}


@pytest.mark.parametrize("case", CASES, ids=case_id)
def test_outputs_follow_the_change(case, tmp_path):
    change = CHANGES[case["change"]]
    studies = change.apply(make_study(case), tmp_path)
    before, after = map(outputs, studies)
    assert_within_limits(change, studies[0], before, after)
