"""Step 3: each fold's score, its variance, and the step that it gives."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rows import Block, Sample
from .._families.noise import Noise
from .._inference.label_errors import LabelErrors, allow_for_missed_cases
from .._inference.sampling import scores_alone
from .._inference.variance import Blend, residual_meat
from .._measures.bins import ScoreSums
from .._options import Settings
from .imputing.imputation import Imputation
from .inference import MeanOutcome
from .inverses import FoldSums
from .population import Population, fit_population
from .risk import Risk
from .score import CrossFit
from .step import Step, take_step
from .summaries import MeanAndAccuracy, PlanningInputs, planning_inputs


@dataclass(frozen=True)
class Debiased:
    """What step 3 gives, whatever the score. `Estimate` describes most of the fields.

    Attributes:
        imputed: m⁽ᵏ⁾ on the labeled rows.
        errors: None if every row has the outcome.
        accuracy: On all rows and then in each subgroup, if it was asked for.
        shortfall: With reviewed covariates, about how much further each coefficient would have
            moved if the labels' correction of the Hessian had no cap.
    """

    step: Step
    imputed: Array
    errors: LabelErrors | None
    mean_outcome: MeanOutcome | None
    planning: PlanningInputs
    accuracy: list[ScoreSums] = field(default_factory=list)
    population: Population | None = None
    shortfall: Array | None = None


def debias(
    sample: Sample, settings: Settings, imputation: Imputation, risk: Risk, with_accuracy: bool
) -> Debiased:
    """The paper's step, in which only the outcome is imputed."""
    labeled, folds = sample.labeled, range(sample.n_folds)
    cross = CrossFit(settings.family, imputation, risk.coefs, sample.fold_sizes)
    labels, x = cross.on_labels(sample), labeled.w[:, : sample.n_covariates]
    errors = LabelErrors.of(settings.family, settings.cov_type, labeled, labels.imputed)
    error = labeled.weight * (labeled.y - labels.imputed) / labeled.label_prob
    residual = error + labeled.weight * (labels.imputed - labels.fitted)
    blend = Blend.of(sample, settings.cov_type, x * residual[:, None], x * error[:, None])
    if not settings.family.variance(labels.imputed).any():  # Certain imputations give no model.
        blend = Blend(inflation=blend.inflation)

    summaries = MeanAndAccuracy.of(sample, cross, errors, labels, with_accuracy)
    function = partial(_block_sums, cross, blend, errors.noise, summaries, sample.precision)
    sums = sample.total(function, "Debiasing")
    hessians, blended = (
        [sums["hessian", k] for k in folds],
        [sums["meat", k].total() for k in folds],
    )
    meats = allow_for_missed_cases(sample, errors, blended, hessians)
    own_scores = x * (labeled.y - labels.fitted)[:, None]
    expected_error = labeled.weight * np.sqrt(errors.noise(labels.imputed)) / labeled.label_prob
    by_fold = [
        FoldSums(
            hessian=hessians[k],
            score=sums["score", k],
            meat=meats[k],
            alone=scores_alone(labeled, own_scores, np.flatnonzero(labeled.fold == k)),
            plain=blended[k].diagonal() / blend.inflation,
        )
        for k in folds
    ]
    step = take_step(sample, settings, cross, by_fold)
    return Debiased(
        step=step,
        imputed=labels.imputed,
        errors=errors,
        mean_outcome=summaries.mean_outcome(sample, sums, sum(meat[0, 0] for meat in meats)),
        planning=planning_inputs(sample, x * error[:, None], error[:, None], expected_error),
        accuracy=summaries.accuracy(sample, sums),
        population=fit_population(sample, errors, imputation, risk, step),
    )


def _block_sums(
    cross: CrossFit,
    blend: Blend,
    noise: Noise,
    summaries: MeanAndAccuracy,
    precision: type,
    block: Block,
) -> Sums:
    held_out, x = cross.held_out(block), block.x.rounded(precision)
    weight, imputed = block.weight / cross.fold_sizes.sum(), held_out.imputed
    observed = weight * (block.corrected(imputed) - held_out.fitted)
    signal = weight * (imputed - held_out.fitted)
    label_noise = weight**2 * noise(imputed) / block.label_prob
    return {
        ("score", block.fold): block.x.sums(observed),
        ("meat", block.fold): residual_meat(blend, block, x, observed, signal, label_noise),
        **cross.hessians(block, x),
        **summaries.sums(block, held_out),
    }
