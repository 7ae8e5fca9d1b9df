"""The call that plans a study before any chart is reviewed."""

from typing import Any

from .._advice.before_fitting import on_the_tables
from .._base.errors import SASError, warn
from .._base.progress import Progress
from .._design.columns.values import compute_number
from .._design.study.design import build_design
from .._design.study.inputs import Inputs, open_cohort
from .._design.study.outcome.reading import Outcome
from .._options import Options, options_from
from .._planning.from_guess import StudyPlan
from .._sources.reader import CleanRows
from .pipeline import caller_scope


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
    options = options_from(locals(), supervised=True)
    if not options.family.binary:
        raise SASError(
            f'plan_study needs a binary family, not "{options.family.name}". For any other, '
            "review a small random pilot, fit it, and plan from the result."
        )
    inputs = open_cohort(formula, cohort_df, options, caller_scope())
    design = build_design(inputs, options, Progress(False), _read_guess)
    for note in on_the_tables(design):
        warn(note)
    return StudyPlan(design)


def _read_guess(inputs: Inputs, rows: CleanRows, _: Options) -> Outcome:
    """Each patient's guessed chance of being a case, in place of an outcome."""
    guess = inputs.formula.outcome
    chance = compute_number(guess, rows, inputs.labeled_reader.types, {})
    if (outside := (chance < 0) | (chance > 1)).any():
        raise SASError(
            f"The guess {guess.label} is {chance[outside][0]:g} on some rows of {rows.source}. It "
            "must be each patient's chance of being a case, from 0 to 1, and not a percentage."
        )
    return Outcome(chance, None, None, None)
