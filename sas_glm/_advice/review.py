"""Warnings and remarks about covariates that only the review gives."""

from collections import Counter

from .._base.errors import listing
from .._design.completions.fitting import levels_of
from .._design.study.design import Design
from .cautions import FEW_ROWS
from .outcome_coding import unknown_levels


def on_the_review(design: Design) -> list[str | None]:
    unclear = (_unclear_answers(design, column) for column in design.review.covariates)
    return [*unclear, _too_little_said(design)]


def _unclear_answers(design: Design, column: str) -> str | None:
    counts = Counter({level: int(rows.sum()) for level, rows in levels_of(design, column).items()})
    users = [variable for variable in design.inputs.formula.variables if column in variable.columns]
    if len(counts) <= 2 or not users:
        return None
    if not (unknown := min((unknown_levels(v, counts, binary=False) for v in users), key=len)):
        return None
    found = listing(f"{level!r} on {counts[level]:,} rows" for level in unknown)
    return (
        f"The reviewed column {column!r} has {found}, which is fitted as a true value. If it means "
        "that the chart gave no answer, make it missing in the frame."
    )


def _too_little_said(design: Design) -> str | None:
    thin = []
    for column in design.review.covariates:
        for level, rows in levels_of(design, column).items():
            count, what = design.outcome.scarcest(among=rows)
            thin += [f"{column} = {level} ({count} {what})"] * (count < FEW_ROWS)
    if not thin:
        return None
    return (
        f"Fewer than {FEW_ROWS} labeled rows are events, or non-events, where {listing(thin)}. The "
        "labels say too little about that reviewed covariate, and its interval may be too narrow. "
        "Merge rare levels, or review more charts of the scarce kind and give label_prob."
    )
