"""All that is worth a warning and can be seen before fitting, in the order in which it comes."""

from .._base.progress import Progress
from .._design.blocks.preparing import Prepared
from .._design.study.design import Design
from .._design.study.subgroups import Subgroups
from .cautions import (
    dropped_rows,
    on_columns,
    on_labels,
    on_the_review,
    thin_groups,
    unevenly_recorded,
)
from .chances import chances_do_not_fit, predicts_nothing, unlike_the_rest
from .follow_up import lost_to_blanks, on_follow_up
from .outcome_coding import doubts_of_coding
from .repeats import counted_twice
from .slips import slips


def on_the_tables(design: Design) -> list[str]:
    """The warnings that need no labels."""
    return [note for note in (*design.notes, *slips(design), dropped_rows(design)) if note]


def on_the_study(
    design: Design, prepared: Prepared, subgroups: Subgroups, progress: Progress, has_summary: bool
) -> list[str]:
    labeled, groups = prepared.sample.labeled, subgroups.members(design.rows)
    notes = [
        *doubts_of_coding(design),
        *on_the_tables(design),
        *counted_twice(design, prepared.copies, progress),
        *on_labels(design, has_summary),
        # Rows that were lost to blanks upset the other checks too, which would blame the sampling.
        lost_to_blanks(design) or chances_do_not_fit(design) or unlike_the_rest(design, prepared),
        predicts_nothing(design, prepared),
        *on_follow_up(design, prepared, groups),
        *on_columns(design, prepared.scaling, labeled),
        *on_the_review(design),
        *thin_groups(design, groups),
        *unevenly_recorded(design, subgroups, labeled),
    ]
    return [note for note in notes if note]
