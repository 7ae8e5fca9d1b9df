"""Checking that the labeled rows stand for all the rows, as their chances say they do."""

import numpy as np
from scipy import special

from .._base.arrays import Array
from .._base.errors import listing
from .._base.imports import lazy_import
from .._design.blocks.preparing import Prepared
from .._design.study.design import Design
from .._design.study.roles import LEVELS, ChanceSums, chance_level
from .._design.study.unread import is_count
from .._formula.parsing import variables_of
from .._inference.sampling import how_unequal
from .._sources.columns import as_floats
from .cautions import FEW_EVENTS, FEW_ROWS

_COUNT_ERRORS, _TOTAL_ERRORS = 4.0, 5.0
"""Standard errors. A total of 1/π has a long tail, so it must be further out than a count."""
_PLAINLY = 5.0
"""Standard errors. Chance reaches this about once in two million columns."""
_HARMLESS = 0.03
"""Chances that are wrong by this share move the standard errors by no more than that."""
_FALSE_ALARMS = 0.002
"""The chance of blaming some level of chance, in a review that was drawn as label_prob says."""
_BEYOND_CHANCE = 0.01
"""The chance that shuffled labels seem to be related to some column."""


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
    if not (at_level := _at_worst_level(sums, chance, inflation)) and not wrong:
        return None
    counts = f"{sums.of_every_row:,.0f} charts, and there are {drawn:,}"
    if round(sums.of_every_row) == drawn > len(chance):
        counts = f"{sums.expected:,.0f} charts with complete data, and there are {len(chance):,}"
    return (
        f"label_prob does not fit these frames. The chances add up to {counts}. Those stand for "
        f"{np.sum(1 / chance):,.0f} rows, and there are {design.size:,}.{at_level} "
        "If some charts were drawn and not read, pass two frames, and "
        "keep those charts in labeled_df with the outcome missing and the other columns filled in. "
        "After several waves, use only the frames of the latest, which has every row's label_prob "
        "up to date. Otherwise check how it was worked out, and whether rows were left out since."
    )


def _at_worst_level(sums: ChanceSums, chance: Array, inflation: float) -> str:
    """A sentence on the level of chance whose number of charts is least likely, if it is wrong."""
    rows, expected = np.asarray(sums.by_level)
    used = rows > 0
    drawn = np.bincount(chance_level(chance), minlength=LEVELS)[used]
    rows, expected = rows[used], expected[used]
    # The binomial's two tails, with whole clusters as its trials.
    hits, misses, mean = drawn / inflation, (rows - drawn) / inflation, expected / rows
    too_many = special.betainc(np.maximum(hits, 1e-9), misses + 1, mean)
    too_few = special.betainc(np.maximum(misses, 1e-9), hits + 1, 1 - mean)
    tail = np.where(abs(drawn - expected) > _HARMLESS * expected, np.minimum(too_many, too_few), 1)
    worst = tail.argmin()
    if len(tail) == 1 or 2 * len(tail) * tail[worst] > _FALSE_ALARMS:
        return ""
    return (
        f" The rows with a chance of about {mean[worst]:.2g} expect {expected[worst]:,.0f} charts, "
        f"and have {drawn[worst]:,}. If a spreadsheet rounded the chances, take them from the wave."
    )


def predicts_nothing(design: Design, prepared: Prepared) -> str | None:
    """Notice labels that are unrelated to all else in their rows, as if they had been shuffled.

    With unequal chances, each then has another row's weight, which biases even a prevalence.
    """
    formula, labeled, outcome = design.inputs.formula, prepared.sample.labeled, design.outcome
    stand_ins = formula.surrogates + (formula.covariates if formula.has_score else [])
    chance = 1 - labeled.unreviewed
    if not (set(variables_of(stand_ins)) - {formula.grouping} and how_unequal(chance)):
        return None
    if min(outcome.scarcest()[0], len(labeled) / 2) < FEW_EVENTS:  # Too few could show a relation.
        return None
    is_recorded = design.is_recorded[prepared.scaling.keep]
    recorded, reviewed = [chance, *labeled.w.T[is_recorded]], [*labeled.w.T[~is_recorded]]
    y = [labeled.y == k for k in range(len(outcome.classes))] or [labeled.y]
    (recorded if design.review.outcome_known else reviewed).extend(y)
    z = np.abs(_ranked(reviewed) @ _ranked(recorded).T) / np.sqrt(len(labeled))
    if not z.size or z.max() > -special.ndtri(_BEYOND_CHANCE / 2 / z.size):
        return None
    return (
        "The labels show no relation, beyond chance, to label_prob, the surrogates or any other "
        "column. If the sheet was sorted and the labels were pasted back by position, they are on "
        "the wrong rows and the results are wrong: merge them in by the patient's ID. Otherwise "
        "these surrogates do not help."
    )


def _ranked(columns: list[Array]) -> Array:
    """Standardised ranks of those columns that are not nearly constant; (columns, rows)."""
    ranks = lazy_import("scipy.stats").rankdata(columns, axis=1)
    ranks = ranks[np.sum(ranks != np.median(ranks, axis=1)[:, None], axis=1) >= FEW_ROWS]
    return (ranks - ranks.mean(axis=1)[:, None]) / ranks.std(axis=1)[:, None]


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
    for name, total in design.tallies[0].times.items():
        mean = (total + design.tallies[1].times[name]) / sum(t.weight for t in design.tallies)
        time = as_floats(design.rows.columns[name])
        w, names = np.column_stack([w, (time - mean) / (time.std() or 1)]), np.append(names, name)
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
