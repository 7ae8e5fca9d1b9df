"""A share of reviewers gives the estimates that a row for each reviewer gives, in every output."""

from dataclasses import replace

import numpy as np
import pytest

from .changes import COUNTS_ROWS, EXACT, ROUGHLY
from .options import OPTIONS, case_id, pairwise
from .outputs import OUTPUTS
from .study import BINARY, make_study
from .test_changes import compute_outputs, gaps

# A row for each reviewer would change the folds, and any penalty that counts rows.
ONLY = {"family": BINARY, "follow-up": {"complete"}, "folds": {"given"}, "order": {"shuffled"}}
FACTORS = {
    name: [v for v in levels if v in ONLY.get(name, levels) and v not in COUNTS_ROWS]
    for name, levels in OPTIONS.items()
}
NOT_OF_THE_OUTCOME = {"shares", "agreements", "first_plans", "first_waves", "drawn_waves"}
MEASURES = [
    "means",
    "mean_differences",
    "model_accuracy",
    "subgroup_accuracy",
    "score_accuracy",
    "model_thresholds",
    "model_calibration",
]


def as_share_and_as_rows(study):
    rows = study.rows
    votes = np.random.default_rng(1).random((len(rows), 3)) < 0.05 + 0.8 * rows[["y"]].to_numpy()
    each = rows.loc[rows.index.repeat(3)].assign(y=1 * votes.ravel())
    clustered = study.with_keywords(cluster=study.keywords.get("cluster", "visit"))
    return replace(study, rows=rows.assign(y=votes.mean(axis=1))), replace(clustered, rows=each)


def limit(study, output):
    """For a standard error. The model's noise gives a reviewer's rows a shared design effect.

    A measure always holds that noise, and a group of its rows may rest on four or five labels.
    Its standard error is then itself uncertain by 1/(2√4). The paper's variance has no such noise.
    """
    if output in MEASURES:
        return 0.25
    return EXACT if study.has("paper") else ROUGHLY["std_err"]


@pytest.mark.parametrize("case", pairwise(FACTORS), ids=case_id)
def test_a_share_agrees_with_a_row_for_each_reviewer(case):
    shares, rows = as_share_and_as_rows(make_study(case))
    names = [name for name in OUTPUTS if name not in NOT_OF_THE_OUTCOME]
    found = compute_outputs(shares, names)
    # A calibration slope that is unstable has no standard error.
    assert all(
        np.isfinite(t.drop(columns="std_err", errors="ignore")).all(axis=None)
        for t in found.values()
    )
    if shares.has("exposure", "outcome+number"):  # Covariates are imputed from the row's outcome.
        return
    same = [name for name, table in found.items() if "estimate" in table and name != "validation"]
    for name, expected in compute_outputs(rows, same).items():
        gap = gaps(expected.dropna(), found[name].dropna())
        assert gap["estimate"] < EXACT, name
        assert gap["std_err"] < limit(shares, name), name
