"""Imputing where no risk model follows: one outcome, or all its classes together."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.rows import Block, Folds, Sample
from ..._families.gaussian import Gaussian
from ..._lasso.labeled_rows import null_coef
from ..._options import Settings
from ..steps import fit_imputer
from .imputation import Imputation

_LEAST_FOLDS = 3
"""If a class, or all the rest, is in fewer folds, some fit may have too little to learn from."""
_LEAST_CHANCE = 1e-12
"""Keeps a row's chances from adding up to zero, as those of a learner could."""


@dataclass(frozen=True)
class Targets:
    """What is averaged, with an imputation of each: the outcome, or each class's indicator."""

    imputations: list[Imputation]

    def observed(self, y: Array) -> Array:
        """From the outcome, or the number of each row's class; (targets, rows)."""
        count = len(self.imputations)
        return y[None] if count == 1 else 1.0 * (y == np.arange(count)[:, None])

    def imputed(self, block: Block) -> Array:
        """m, from the fits without the block's fold; (targets, rows).

        The classes' m add up to one on every row, as their indicators do. So then do their Ỹ.
        """
        means = np.vstack([each.means(block, [(block.fold,)]) for each in self.imputations])
        if len(means) == 1:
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
    imputations = []
    for number in range(n_classes):
        own = _one_class(sample, number)
        n_folds = min(len(np.unique(own.labeled.fold[own.labeled.y == y])) for y in (0, 1))
        impute = impute_out_of_fold if n_folds >= _LEAST_FOLDS else _flat
        imputations.append(impute(own, settings))
    return Targets(imputations)


def impute_out_of_fold(sample: Sample, settings: Settings) -> Imputation:
    """No imputer is fitted if every row is labeled, or if there is nothing to impute from."""
    if sample.unlabeled_sizes.any() and sample.labeled.w.shape[1] > 1:
        return fit_imputer(sample, settings, _single_folds(sample))
    return _flat(sample, settings)


def _flat(sample: Sample, settings: Settings) -> Imputation:
    """The labels' own mean on every row."""
    coef = null_coef(settings.family, sample.labeled)
    return Imputation(settings.family, dict.fromkeys(_single_folds(sample), coef))


def _single_folds(sample: Sample) -> list[Folds]:
    return [(k,) for k in range(sample.n_folds)]


def _one_class(sample: Sample, number: int) -> Sample:
    labeled = replace(sample.labeled, y=1.0 * (sample.labeled.y == number))
    thinned = sample.thinned and _one_class(sample.thinned, number)
    return replace(sample, labeled=labeled, thinned=thinned)
