"""A GLM in which some covariates are known only on the labeled rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.arrays import Array, Sums
from ..._base.matrix import Matrix
from ..._base.rows import Block, Sample
from ..._families.family import Family
from ..._families.noise import Noise
from ..._inference.label_errors import LabelErrors
from ..._measures.bins import ScoreSums
from ..._options import Settings
from ..debias import Debiased
from ..imputing.imputation import Imputation
from ..risk import Risk
from ..score import CrossFit
from ..step import LONGEST_STEP, allow_for_curvature
from ..summaries import MeanAndAccuracy
from .driver import debias_completed


@dataclass(frozen=True)
class GLMScore:
    """ψ = X(Y − g(βᵀX)), with m⁽ᵏ⁾ for a Y that a block lacks. β is a `step` from `coef`."""

    family: Family
    imputation: Imputation
    noise: Noise
    coef: Array
    step: Array | None = None
    ridge = 0.0
    has_long_tails = False

    def moved(self, sample: Sample, step: Array) -> Self:
        return replace(self, step=step)

    def totals(self, block: Block) -> Sums:
        linear = self._linear(block)
        fitted = self.family.mean(linear)
        return {
            "score": block.x.sums(block.weight * (self._outcome(block) - fitted)),
            "hessian": block.x.gram(block.weight * self.family.slope(linear)),
            "fitted": block.weight @ fitted,
        }

    def terms(self, block: Block) -> tuple[Matrix, Array]:
        return block.x, self._outcome(block) - self.family.mean(self._linear(block))

    def outcome_noise(self, block: Block, weight: Array) -> Array:
        return block.x.gram(weight * self.noise(self._outcome(block)))

    def _linear(self, block: Block) -> Array:
        if self.step is None:
            return block.linear(self.coef)
        longest = np.inf if self.family.linear else LONGEST_STEP
        return block.linear(self.coef) + np.clip(block.x.times(self.step), -longest, longest)

    def _outcome(self, block: Block) -> Array:
        return self.imputation.means(block, [(block.fold,)])[0] if block.y is None else block.y


def debias_reviewed(
    sample: Sample, settings: Settings, imputation: Imputation, risk: Risk, with_accuracy: bool
) -> Debiased:
    """Step 3 is one step from β̂. The fits without a fold serve only to measure its accuracy."""
    family, coef = settings.family, risk.coefs[()]
    imputed, errors = imputation.out_of_fold(sample), None
    if not sample.outcome_known:
        errors = LabelErrors.of(family, settings.cov_type, sample.labeled, imputed)
    score = GLMScore(family, imputation, errors.noise if errors else Noise(family, (0, 0)), coef)
    found = debias_completed(sample, settings.cov_type, score, imputed, errors)
    return replace(
        found,
        step=allow_for_curvature(sample, settings, coef, found.step),
        accuracy=_accuracy_on_labels(sample, settings, risk) if with_accuracy else [],
    )


def _accuracy_on_labels(sample: Sample, settings: Settings, risk: Risk) -> list[ScoreSums]:
    """Only the labeled rows have a risk score, so each stands for the rows like it."""
    family, alone = settings.family, sample.labels_alone()
    alone = replace(alone, labeled=replace(alone.labeled, fpc=sample.labeled.unreviewed))
    cross = CrossFit(family, Imputation(family, dict(risk.coefs)), risk.coefs, alone.fold_sizes)
    labels = cross.on_labels(alone)
    errors = LabelErrors.of(family, settings.cov_type, alone.labeled, labels.imputed)
    summaries = MeanAndAccuracy.of(alone, cross, errors, labels, with_accuracy=True)
    sums = alone.total(lambda block: summaries.sums(block, cross.held_out(block)), "Evaluating")
    return summaries.accuracy(alone, sums)
