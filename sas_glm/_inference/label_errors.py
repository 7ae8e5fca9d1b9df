"""How far an outcome's labels lie from its imputations, and how far one that was not read might."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums, add_up
from .._base.rows import Block, Labeled, PerRow, Sample
from .._families.family import Family
from .._families.noise import Noise, fit_noise
from .sampling import design_effects, how_unequal
from .variance import CAUTIOUS, PAPER, gap_to_floor


@dataclass(frozen=True)
class LabelErrors:
    """What the labeled rows say of Y − m.

    Attributes:
        design_effect: How many times clusters multiply the variance of its total.
        may_miss: How far a variance must allow for one case that the surrogates missed, 0 to 1.
        unequal: How far the charts count as having had unequal chances, from 0 to 1.
    """

    noise: Noise
    design_effect: float
    cov_type: str
    may_miss: float
    unequal: float

    @staticmethod
    def of(family: Family, cov_type: str, labeled: Labeled, imputed: Array) -> "LabelErrors":
        """`imputed` is each labeled row's m, from a fit that did not see it."""
        errors = labeled.weight / labeled.label_prob * (labeled.y - imputed)
        if not errors.any():  # With no mistake to go by, one would spoil its whole cluster.
            errors = labeled.share
        (effect,) = design_effects(labeled, errors[:, None])
        unequal = how_unequal(1 - labeled.unreviewed)
        # Random labels, used alone, have no surrogates to be too sure of.
        has_surrogates = labeled.fpc is None and labeled.w.shape[1] > 1
        may_miss = family.binary * (1.0 if has_surrogates or cov_type == CAUTIOUS else unequal)
        return LabelErrors(fit_noise(family, labeled, imputed), effect, cov_type, may_miss, unequal)

    def excess(self, block: Block, imputed: Array) -> Array:
        """Each row's variance due to labeling as the model expects it, less that observed."""
        observed = 0 if block.y is None else (block.y - imputed) ** 2 / block.label_prob
        return self.design_effect * (1 / block.label_prob - 1) * (self.noise(imputed) - observed)

    def missed_case(self, rows: PerRow) -> Array:
        """The standard error that each row would give Σ wỸ, if its imputation were wholly wrong.

        One mistake spoils about as many of a cluster's rows as the design effect.
        """
        return self.may_miss * self.design_effect * rows.label_se


def allow_for_missed_cases(
    sample: Sample, errors: LabelErrors, meats: list[Array], hessians: list[Array]
) -> list[Array]:
    """The folds' meats, raised to what one missed case would give.

    Chosen charts leave the likely non-cases to a few labels, which may show no sign of one. So
    with unequal chances this is done for the mean outcome. With `cov_type="cautious"` it is done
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
