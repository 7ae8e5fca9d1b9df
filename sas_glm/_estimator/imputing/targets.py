"""Imputing where no risk model follows: one outcome, or all its classes together."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.rows import Block, Folds, Labeled, Sample
from ..._families.family import Family
from ..._families.gaussian import Gaussian
from ..._inference.sampling import effective_number
from ..._lasso.labeled_rows import fit_bounded_lasso, null_coef
from ..._options import Settings
from ..steps import fit_imputer
from .imputation import Imputation

_LEAST_CHANCE = 1e-12
"""Keeps a row's chances from adding up to zero, as those of a learner could."""


@dataclass(frozen=True)
class Targets:
    """What is averaged, with an imputation of each: the outcome, or each class's indicator."""

    imputations: list[Imputation]
    are_classes: bool = False

    def observed(self, y: Array) -> Array:
        """From the outcome, or the number of each row's class; (targets, rows)."""
        return (
            1.0 * np.equal.outer(range(len(self.imputations)), y) if self.are_classes else y[None]
        )

    def imputed(self, block: Block) -> Array:
        """m, from the fits without the block's fold; (targets, rows).

        The classes' m add up to one on every row, as their indicators do. So then do their Ỹ.
        """
        means = np.vstack([each.means(block, [(block.fold,)]) for each in self.imputations])
        if not self.are_classes:
            return means
        means = np.maximum(means, _LEAST_CHANCE)
        return means / means.sum(axis=0)


def impute_targets(sample: Sample, settings: Settings, n_classes: int) -> Targets:
    """Each class is imputed against the rest, on the same folds. `n_classes` is 0 for none."""
    if settings.family.multiplicative:
        # A count's surrogate is usually a count too. A log link would exponentiate it, and a few
        # rows with large values would then make the mean worse than the labels' own.
        linear = impute_out_of_fold(sample, replace(settings, family=Gaussian()))
        return Targets([replace(linear, within=settings.family.bounds)])
    if not n_classes:
        return Targets([impute_out_of_fold(sample, settings)])
    classes = (_one_class(sample, number) for number in range(n_classes))
    return Targets([impute_out_of_fold(own, settings) for own in classes], are_classes=True)


def impute_out_of_fold(sample: Sample, settings: Settings) -> Imputation:
    """The imputer that was asked for, or a simpler one in the folds that leave it too little.

    Any imputer will do, so long as it has not seen the fold. That goes for the choice between the
    two as well, which rests on the training rows alone.
    """
    labeled = sample.labeled
    folds: list[Folds] = [(k,) for k in range(sample.n_folds)]
    if not (sample.unlabeled_sizes.any() and labeled.w.shape[1] > 1 and np.ptp(labeled.y)):
        # There is nothing to impute, or nothing to impute from. A constant is as good as any.
        models = dict.fromkeys(folds, null_coef(settings.family, labeled))
        return Imputation(settings.family, dict(models), within=(labeled.y.min(), labeled.y.max()))
    family = settings.family.imputation
    tunable = [out for out in folds if _can_be_tuned(labeled.without(out))]
    simple = [out for out in folds if out not in tunable]
    found = fit_imputer(sample, settings, tunable) if tunable else Imputation(family, {})
    models = {out: _untuned_lasso(family, labeled.without(out), sample.is_shrunk) for out in simple}
    return replace(found, models=found.models | models)


def _can_be_tuned(training: Labeled) -> bool:
    """Whether the outcome still varies when any one more fold is held out."""
    return all(np.ptp(training.y[training.fold != k]) for k in np.unique(training.fold))


def _untuned_lasso(family: Family, training: Labeled, is_shrunk: Array) -> Array:
    """Its penalty is about the largest gradient that columns of pure noise would have."""
    training = replace(training, offset=training.offset * family.takes_offset)
    coef, (_, variance) = null_coef(family, training), training.variances
    if not variance:
        return coef
    noise = np.sqrt(variance / effective_number(training.share))
    penalty = noise * np.sqrt(2 * np.log(len(coef)))
    return fit_bounded_lasso(family, training, penalty * is_shrunk, coef).coef


def _one_class(sample: Sample, number: int) -> Sample:
    labeled = replace(sample.labeled, y=1.0 * (sample.labeled.y == number))
    thinned = sample.thinned and _one_class(sample.thinned, number)
    return replace(sample, labeled=labeled, thinned=thinned)
