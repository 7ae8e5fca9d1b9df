"""The call that plans a study before any chart is reviewed."""

from dataclasses import replace
from typing import Any

from .._base.errors import SASError, warn
from .._base.progress import Progress
from .._design.cautions import dropped_rows
from .._design.design import build_design
from .._design.inputs import open_inputs
from .._design.slips import slips
from .._options import check_options
from .._planning.from_guess import StudyPlan
from .calling import caller_scope


def plan_study(
    formula: str,
    cohort_df: Any,
    *,
    family: Any = "binomial",
    weights: str | None = None,
    cluster: str | None = None,
) -> StudyPlan:
    """Say how many charts to review, and which to read first, before any has been reviewed.

    A bad guess never biases the final fit. But one that is too sure of itself makes the plan
    too hopeful, so try several.

    Args:
        formula: ``"guess ~ covariates"``. The guess is each patient's chance of being a case:
            a column, or an expression such as ``I(0.02 + 0.7 * coded)``. Any surrogates after
            a ``|`` are ignored, as the guess stands for them.
        cohort_df: All the patients, in memory.
        family: The binary family that the study will fit.
        weights: A column of sampling weights, as in `fit`.
        cluster: A column of patients' IDs. The plan then counts and chooses whole patients.

    Examples:
        >>> import sas_glm as sas
        >>> cohort = sas.datasets.load_nhanes().dropna(subset=["bmi", "told_diabetes"])
        >>> plan = sas.plan_study("I(0.03 + 0.67 * (told_diabetes == 'yes')) ~ age + bmi", cohort)
        >>> len(plan.select_labels(150).selected)
        150
    """
    options = check_options(supervised=True, family=family, weights=weights, cluster=cluster)
    if not options.family.binary:
        raise SASError(
            f'plan_study needs a binary family, not "{options.family.name}". For a measurement or '
            "a count, review a small random pilot, fit it, and plan from the result."
        )
    options = replace(options, guessed=True)
    inputs = open_inputs(formula, cohort_df, None, options, caller_scope())
    design = build_design(inputs, options, Progress(False))
    for note in filter(None, [*design.notes, *slips(design), dropped_rows(design)]):
        warn(note)
    return StudyPlan(design)
