"""Checking that the labeled rows stand for all the rows, as their chances say they do."""

import numpy as np
from scipy import special

from .._base.errors import listing
from .._design.blocks.preparing import Prepared
from .._design.study.design import Design
from .._design.study.roles import by_chance
from .._design.study.unread import is_count
from .._formula.parsing import variables_of
from .._inference.sampling import how_unequal
from .._sources.columns import as_floats
from .cautions import FEW_EVENTS

_PLAINLY = 5.0
"""Standard errors. Chance reaches this about once in two million columns."""
_HARMLESS = 0.03
"""Chances that are wrong by this share move the standard errors by no more than that."""
_FALSE_ALARMS, _MISSES = 0.002, 0.01
"""The chances of blaming a label_prob that is right, and of overlooking shuffled labels."""


def chances_do_not_fit(design: Design) -> str | None:
    """Set the charts against what the chances expect, in all and at each level of chance."""
    column, inputs = design.options.label_prob, design.inputs
    if column is None or inputs.unlabeled is None:
        return None
    parts, drawn = [design.rows], inputs.labeled.size
    if design.roles.reading:
        parts, drawn = design.drawn, inputs.n_drawn
    chance = np.concatenate([as_floats(rows.columns[column]) for rows in parts])
    inflation = 1.0
    if design.rows.cluster is not None:  # A count varies more if whole clusters are drawn.
        clusters = np.concatenate([np.asarray(rows.cluster) for rows in parts])
        inflation = np.sum(np.unique(clusters, return_counts=True)[1] ** 2) / len(clusters)

    # Each of these has the total first, and then the levels of chance that any row has.
    of_rows = design.tallies[0].by_chance + design.tallies[1].by_chance
    sums = np.vstack([of_rows, by_chance(chance, np.ones(len(chance)), 1 - chance)])
    expected, variance, found, of_drawn = np.c_[sums.sum(axis=1), sums[:, of_rows[0] > 0]]
    # A small count has a long upper tail, for which the variance of the charts drawn allows.
    z = (abs(found - expected) - 1) / np.sqrt(inflation * np.maximum(variance, of_drawn) + 1)
    worst, total = z.argmax(), design.tallies[0].charts + design.tallies[1].charts
    if z[worst] > -special.ndtri(_FALSE_ALARMS / 2 / len(z)):
        level = 1 - variance[worst] / expected[worst]  # The variance is expected × (1 − π).
        which = f" with a chance near {level:.2g}" if worst else ""
        seen = (
            f"label_prob does not fit these frames. The complete rows{which} should give "
            f"{expected[worst]:,.0f} charts, and there are {found[worst]:,.0f}"
        )
    elif is_count(total, chance) and total - drawn > _HARMLESS * drawn:
        seen = (
            f"The chances in label_prob add up to {total:,.0f} charts, and there are {drawn:,}, "
            "which is a fault unless each chart was drawn on its own"
        )
    else:
        return None
    return (
        f"{seen}. The charts stand for {np.sum(1 / chance):,.0f} rows, and there are "
        f"{design.size:,}. If some charts were drawn and not read, pass two frames, and keep those "
        "charts in labeled_df with the outcome missing and the other columns filled in. After "
        "several waves, use only the frames of the latest, which has every row's label_prob up to "
        "date. Otherwise check how it was worked out, whether a spreadsheet rounded it, and "
        "whether rows were left out since."
    )


def predicts_nothing(design: Design, prepared: Prepared) -> str | None:
    """Shuffled labels with unequal chances have the wrong weights, which biases even a mean."""
    formula, labeled, outcome = design.inputs.formula, prepared.sample.labeled, design.outcome
    stand_ins = formula.surrogates + (formula.covariates if formula.has_score else [])
    has_stand_ins = bool(set(variables_of(stand_ins)) - {formula.grouping})
    has_power = min(outcome.scarcest()[0], len(labeled) / 2) >= FEW_EVENTS
    if not (has_stand_ins and has_power and how_unequal(chance := 1 - labeled.unreviewed)):
        return None
    is_recorded = design.is_recorded[prepared.scaling.keep]
    recorded, reviewed = [chance, *labeled.w.T[is_recorded]], [*labeled.w.T[~is_recorded]]
    y = [1.0 * (labeled.y == k) for k in range(len(outcome.classes))] or [labeled.y]
    (recorded if design.review.outcome_known else reviewed).extend(y)
    varied = (w[:, np.ptp(w, axis=0) > 0] for w in map(np.column_stack, (reviewed, recorded)))
    first, second = ((own - own.mean(axis=0)) / own.std(axis=0) for own in varied)
    z = np.abs(first.T @ second) / np.sqrt(len(labeled))  # √n times each correlation.
    if not z.size or z.max() > -special.ndtri(_MISSES / 2 / z.size):
        return None
    return (
        "The labels show no relation, beyond chance, to label_prob, the surrogates or any other "
        "column. If they were pasted into a sorted sheet by position, the results are wrong: merge "
        "them in by the patient's ID. Otherwise these surrogates do not help."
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
