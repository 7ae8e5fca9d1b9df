"""Warnings and remarks about covariates that only the review gives."""

from collections import Counter

import numpy as np

from .._base.errors import listing
from .._design.blocks.preparing import Prepared
from .._design.completions.fitting import levels_of
from .._design.study.design import Design
from .cautions import FEW_ROWS, PLAINLY
from .outcome_coding import unknown_levels


def on_the_review(design: Design, prepared: Prepared) -> list[str | None]:
    unclear = (_unclear_answers(design, column) for column in design.review.covariates)
    return [*unclear, _too_little_said(design), _chosen_by_outcome(design, prepared)]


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
        "Review more charts of the patients who had the event, and give label_prob."
    )


def _chosen_by_outcome(design: Design, prepared: Prepared) -> str | None:
    """A known outcome shows whether the cases were sought out, beyond what label_prob says."""
    if prepared.mean_outcome is None:
        return None
    labeled = prepared.sample.labeled
    gaps = labeled.weight * (labeled.y - prepared.mean_outcome)
    variance = np.sum(labeled.by_cluster(labeled.count_error * gaps[:, None]) ** 2)
    if abs(gaps @ (1 / labeled.label_prob)) <= PLAINLY * np.sqrt(variance) or not variance:
        return None
    return (
        "The labeled rows differ from all rows in the outcome, so the estimates may be biased. If "
        "charts were chosen by their outcome, as in a case-control sample, label_prob must give "
        "each row's chance of being chosen."
    )
