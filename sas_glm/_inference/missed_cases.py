"""A score's floor for cases that the surrogates missed, and that no chart showed.

Chosen charts leave the likely non-cases to a few labels, each of which stands for many rows. If
none of those turns out to be a case, the residuals show no sign that one could have been.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums, add_up
from .._base.rows import Block, Sample
from .label_errors import LabelErrors
from .variance import CAUTIOUS, PAPER, gap_to_floor


def allow_for_missed_cases(
    sample: Sample, errors: LabelErrors, meats: list[Array], hessians: list[Array]
) -> list[Array]:
    """The folds' meats, raised to what one missed case would give.

    With unequal chances that is done for the mean outcome. With `cov_type="cautious"` it is done
    for every combination of coefficients.
    """
    labeled, count = sample.labeled, len(meats)
    if errors.unequal and errors.cov_type != PAPER:
        floor = labeled.share @ errors.missed_case(labeled) ** 2 / sample.size**2
        if (lacking := floor - sum(meat[0, 0] for meat in meats)) > 0:
            # This lies along H's first column, which H⁻¹ turns into the intercept alone.
            levels = [hessian[0] / hessian[0, 0] for hessian in hessians]
            meats = [
                meat + errors.unequal * lacking / count * np.outer(level, level)
                for meat, level in zip(meats, levels, strict=True)
            ]
    if errors.cov_type == CAUTIOUS:
        extra = gap_to_floor(sum(meats[1:], meats[0]), one_missed_case(sample, errors))
        meats = [meat + extra / count for meat in meats]
    return meats


def one_missed_case(sample: Sample, errors: LabelErrors) -> Array:
    """What one missed case adds to the score's variance, on average over all rows."""
    run = sample.n_completions
    sums = sample.unlabeled.total(partial(_missed_sums, errors, run), "Allowing for a missed case")
    add_up((_missed_sums(errors, 1, block) for block in sample.labeled_blocks), into=sums)
    return sums["missed"] / sample.size**3


def _missed_sums(errors: LabelErrors, run: int, block: Block) -> Sums:
    # A missed case is a whole row, though a `run` of completions may share that row's weight.
    whole = replace(block, weight=block.weight.reshape(-1, run).sum(axis=1).repeat(run))
    return {"missed": block.x.gram(block.weight * errors.missed_case(whole) ** 2)}
