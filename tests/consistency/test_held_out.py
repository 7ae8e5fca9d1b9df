"""Changing a held-out patient's data must change no fit that claims not to have seen it."""

from dataclasses import replace

import numpy as np
import pytest

import sas_glm as sas

from .options import CENSORED, IMPOSSIBLE, OPTIONS, case_id, pairwise
from .study import make_study, switched_on

# Standardising and tuning see all rows, so a swap within the held-out ones is the change.
# So does the model of being read, which is given no one's outcome.
_LEVELS = {"penalties": ["fixed"], "direction": ["exact"], "review": ["simple", "stratified"]}
# A swap of sites would change the pseudo-values of a whole cohort that is stratified by them.
CASES = pairwise(OPTIONS | _LEVELS, IMPOSSIBLE | {frozenset(("exposure", "by-site"))})
COVARIATES = ["a", "b", "flag", "site", "exposure"]


@pytest.mark.parametrize("case", CASES, ids=case_id)
def test_cross_validation_sees_nothing_of_a_held_out_patient(case):
    study = make_study(case)
    if study.has("exposure"):
        # A reviewed column's SD rests on all rows' completions, which the swap does change. Only
        # a penalty would feel that.
        study = study.with_keywords(lambda_risk=1e-5)
    with switched_on(study):

        def predictions(changed):
            found = changed.call(sas.cross_validate, study.formula(), n_splits=3, n_repeats=1)
            return found.predictions.set_index("patient")

        before, rows = predictions(study), study.rows.copy()
        held_out = before.index[before["split"] == 0]
        unit = rows["visit" if study.has("rows") else "patient"]
        theirs = unit.isin(unit[held_out])
        # Each takes the covariates of one and the surrogate of another, and keeps its outcome,
        # which decides its split. Among equal weights this leaves every mean and SD as it was.
        donor = rows.index.to_series()
        for _, group in rows[theirs].groupby(["weight", "reviewed"]):
            donor[group.index] = np.roll(group.index, 1)
            rows.loc[group.index, "s"] = group["s"].to_numpy()[::-1]
        rows[COVARIATES] = rows.loc[donor, COVARIATES].set_axis(rows.index)
        # A pseudo-value is made from the other patients' times too. If every row has the
        # follow-up, that is done once for the whole cohort, as standardising is.
        if study.has(*CENSORED) and not study.has("exposure"):
            rows.loc[theirs & (rows["y"] == 0), "time"] += 1
        after = predictions(replace(study, rows=rows))
    for model in ("sas", "supervised"):
        # The fit without them is as it was, so a prediction goes where its covariates went.
        expected = before.loc[donor[held_out], model]
        np.testing.assert_allclose(after.loc[held_out, model], expected, rtol=1e-4)
        # The other splits' fits do see them, which shows that the change is large enough.
        assert not np.allclose(after[model].drop(held_out), before[model].drop(held_out), rtol=1e-2)
