"""Checking `label_prob` against the charts that were in fact drawn."""

import numpy as np

from .._base.arrays import Array
from .._design.study.design import Design
from .._design.study.unread import is_count
from .._sources.columns import as_floats

_COUNT_ERRORS, _TOTAL_ERRORS = 4.0, 5.0
"""Standard errors. A total of 1/π has a long tail, so it must be further out than a count."""
_HARMLESS = 0.03
"""Chances that are wrong by this share move the standard errors by no more than that."""


def chances_do_not_fit(design: Design) -> str | None:
    """Set the charts against what the chances expect: their number, and the rows they stand for."""
    column, inputs = design.options.label_prob, design.inputs
    if column is None or inputs.unlabeled is None:
        return None
    parts, drawn = [design.rows], inputs.labeled.size
    if design.roles.reading:
        parts, drawn = design.drawn, inputs.n_drawn
    chance = np.concatenate([as_floats(rows.columns[column]) for rows in parts])
    sums = design.tallies[0].chances + design.tallies[1].chances
    inflation = 1.0
    if design.rows.cluster is not None:
        inflation = _design_effect(np.concatenate([np.asarray(rows.cluster) for rows in parts]))

    extra_charts, extra_rows = len(chance) - sums.expected, np.sum(1 / chance) - design.size
    count_variance = max(sums.count_variance, 1e-9)
    wrong = abs(extra_charts) > _COUNT_ERRORS * np.sqrt(inflation * count_variance) + 1
    # Much of the total's error is the count's, and what is left of it makes a sharper test.
    slope = sums.covariance / count_variance
    error_left = np.sqrt(inflation * max(sums.total_variance - slope * sums.covariance, 0))
    wrong |= abs(extra_rows - slope * extra_charts) > _TOTAL_ERRORS * error_left + design.size / 100
    if is_count(sums.of_every_row, chance):  # The number drawn was fixed.
        wrong |= abs(drawn - sums.of_every_row) > _HARMLESS * drawn
    if not wrong:
        return None
    return (
        f"label_prob does not fit these frames. The chances add up to {sums.of_every_row:,.0f} "
        f"charts, and there are {drawn:,}. Those stand for {np.sum(1 / chance):,.0f} rows, and "
        f"there are {design.size:,}. If some charts were drawn and not read, pass two frames, and "
        "keep those charts in labeled_df with the outcome missing and the other columns filled in. "
        "After several waves, use only the frames of the latest, which has every row's label_prob "
        "up to date."
    )


def _design_effect(cluster: Array) -> float:
    """How many times a count varies more if whole clusters are drawn."""
    sizes = np.unique(cluster, return_counts=True)[1]
    return float(sizes @ sizes / sizes.sum())
