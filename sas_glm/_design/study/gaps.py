"""Errors that missing values cause, worded so that they blame the missing values."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from ..._base.errors import SASError, listing
from ..._formula.variable import Variable
from ..._options import Options
from ..._sources.memory import Memory
from ..._sources.reader import CleanRows, Reader, describe_gaps
from .inputs import Inputs

_HANDFUL = 20
_NO_COMPLETE_ROWS = "Leave out the empty columns, or check how they were merged in"


def check_gaps(
    source: str, kept: int, gaps: Counter[str], options: Options, hint: str = ""
) -> None:
    if gaps and (options.missing == "raise" or not kept):
        problem = "has missing values" if kept else "has no complete rows"
        remedy = 'Fill them in, or pass missing="drop"' if kept else _NO_COMPLETE_ROWS
        if not kept and len(gaps) > 1:
            remedy += ". If one is blank wherever another is not, first join them with fillna"
        raise SASError(f"{source} {problem}: {describe_gaps(gaps)}. {remedy}.{hint}")
    if not kept:
        weighted = f" with a positive {options.weights!r}" if options.weights else ""
        raise SASError(
            f"{source} has no rows{weighted}. For labeled rows alone, use fit_supervised."
        )


def check_outcome_has_company(inputs: Inputs, rows: CleanRows) -> None:
    """Refuse a frame in which the outcome is on some rows and the predictors on others."""
    if rows.size:
        return
    frame = Memory(inputs.labeled.frame, inputs.labeled.name)
    types, outcome = inputs.labeled_reader.types, inputs.formula.outcome

    def rows_with(*names: str) -> int:
        reader = Reader({name: types[name] for name in names}, names)
        return reader.read(frame.raw(list(names)), frame.name).size

    others = [name for name in rows.gaps if name not in outcome.columns]
    apart = [name for name in others if rows_with(name) and not rows_with(name, *outcome.columns)]
    if apart:
        raise SASError(
            f"{frame.name} has no complete rows: the outcome {outcome.label!r} is never on the "
            f"same row as {listing(map(repr, apart))}. If each form has a row of its own, as in a "
            "REDCap export, first merge each patient's rows, as with "
            "df.groupby('record_id').first(). If those columns are known only for unlabeled "
            "patients, leave them out of the formula."
        )


@contextmanager
def blaming_gaps(outcome: Variable, rows: CleanRows) -> Iterator[None]:
    """Where most labeled rows were dropped, make that the first thing that an error says."""
    try:
        yield
    except SASError as error:
        gaps = Counter({name: n for name, n in rows.gaps.items() if name not in outcome.columns})
        if max(gaps.values(), default=0) <= 3 * rows.size:
            raise
        # Of a mere handful of rows, whatever else is wrong is beside the point.
        rest = f" On the rows that are left: {error}" if rows.size >= _HANDFUL else ""
        raise SASError(
            f"Dropping the rows with missing values ({describe_gaps(gaps)}) left only "
            f"{rows.size:,} of the labeled rows. Leave those columns out or, if a gap means "
            f'"none", fill it with .fillna(0).{rest}'
        ) from None
