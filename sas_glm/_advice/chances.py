"""Checking that the labeled rows stand for all the rows, as their chances say they do."""

import numpy as np

from .._base.errors import listing
from .._design.blocks.preparing import Prepared
from .._design.study.design import Design
from .._design.study.unread import is_count
from .._sources.columns import as_floats

_COUNT_ERRORS, _TOTAL_ERRORS = 4.0, 5.0
"""Standard errors. A total of 1/π has a long tail, so it must be further out than a count."""
_PLAINLY = 5.0
"""Standard errors. Chance reaches this about once in two million columns."""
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
    if design.rows.cluster is not None:  # A count varies more if whole clusters are drawn.
        clusters = np.concatenate([np.asarray(rows.cluster) for rows in parts])
        inflation = np.sum(np.unique(clusters, return_counts=True)[1] ** 2) / len(clusters)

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
        "up to date. Otherwise check how it was worked out, and whether rows were left out since."
    )


def unlike_the_rest(design: Design, prepared: Prepared) -> str | None:
    """Compare the labeled rows' (weighted) means with those of all rows, wherever all have one."""
    if design.inputs.unlabeled is None:
        return None
    labeled, keep = prepared.sample.labeled, prepared.scaling.keep
    # On the other rows a reviewed column is only imputed, so its mean there may well be off.
    w = labeled.w[:, design.is_recorded[keep]]
    names = np.array(design.predictors.names)[keep & design.is_recorded]
    if prepared.mean_outcome is not None:
        outcome = (labeled.y - prepared.mean_outcome) / (labeled.y.std() or 1)
        w, names = np.column_stack([w, outcome]), np.append(names, "the outcome")
    gap = (labeled.weight / labeled.label_prob) @ w
    errors = labeled.by_cluster(w * (labeled.count_error * labeled.weight[:, None]))
    # Either variance alone is too small for a rare column: one if the labeled rows
    # missed it, and the other if they caught an extreme value.
    variance = np.sum(errors**2, axis=0)
    z = np.abs(gap[1:]) / np.sqrt(np.maximum(variance[1:], variance[0] + 1))
    if not (unlike := listing(names[1:][np.argsort(-z)[: (z > _PLAINLY).sum()]])):
        return None
    found = "The labeled rows are not a random sample of all rows: they differ"
    if design.options.label_prob is not None:
        found = "Even weighted by label_prob, the labeled rows differ from all rows"
    return (
        f"{found} in {unlike}. The estimates may be biased. If charts were chosen by their outcome "
        "or by such a column, label_prob must give each row's chance of being chosen. Leave "
        "out any patients who had no chance. Otherwise, check that both tables record these alike."
    )
