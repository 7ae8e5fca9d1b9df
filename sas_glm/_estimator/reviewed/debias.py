"""Step 3 when some covariates are known only on the labeled rows."""

from dataclasses import replace

import numpy as np

from ..._base.arrays import Array
from ..._base.rows import Sample
from ..._families.noise import Noise
from ..._inference.label_errors import LabelErrors
from ..._inference.missed_cases import allow_for_missed_cases
from ..._inference.sampling import common_columns, scores_alone
from ..._inference.variance import PAPER
from ..._measures.bins import ScoreSums
from ..._options import Settings
from ..debias import Debiased
from ..imputing.imputation import Imputation
from ..inference import MeanOutcome
from ..inverses import FoldSums, informed_inverse
from ..risk import Risk
from ..score import CrossFit
from ..step import exact_step
from ..summaries import MeanAndAccuracy, PlanningInputs, correlation_in_clusters, effective_for_each
from .score import CompletedScore, gather


def debias_reviewed(
    sample: Sample, settings: Settings, imputation: Imputation, risk: Risk, with_accuracy: bool
) -> Debiased:
    """One step from β̂, with all the rows as one fold. The fits without a fold only score it."""
    assert sample.completions is not None
    family, labeled, coef = settings.family, sample.labeled, risk.coefs[()]
    imputed, errors = imputation.out_of_fold(sample), None
    if not sample.outcome_known:
        errors = LabelErrors.of(family, settings.cov_type, labeled, imputed)
    noise = errors.noise if errors else Noise(family, (0.0, 0.0))
    score = CompletedScore(family, imputation, coef, noise, sample.completions.count)
    first = sums = gather(sample, settings.cov_type, score, with_meat=settings.cov_type == PAPER)
    inverse = informed_inverse(first.hessian, known_regular=sample.precision is np.float32)[1]
    step = inverse @ first.score
    if settings.cov_type != PAPER:
        # With a weak stand-in, β̂ has a reviewed slope near zero. There it seems to matter little
        # that the covariate is unknown, so the sandwich is taken near the step's end. A step that
        # rests on few labels is mostly noise, and is trusted only as far as their squares are.
        score = replace(score, step=(1 - first.blend.share) * step)
        sums = gather(sample, settings.cov_type, score, with_meat=True)
    assert sums.meat is not None
    meat = sums.meat
    if errors:
        (meat,) = allow_for_missed_cases(sample, errors, [meat], [sums.hessian])

    rows = labeled.block(sample.n_covariates)
    own_scores = rows.x.dense * (labeled.y - family.mean(score.linear(rows)))[:, None]
    plain = sums.meat.diagonal() / sums.blend.inflation
    same_step = sums.hessian @ step  # The score for which this Hessian takes that step.
    whole = FoldSums(sums.hessian, same_step, meat, scores_alone(labeled, own_scores), plain)
    return Debiased(
        step=exact_step(sample, settings, coef, coef, [whole]),
        imputed=imputed,
        errors=errors,
        mean_outcome=MeanOutcome(
            first.fitted + first.score[0], meat[0, 0], first.fitted, first.hessian[0]
        ),
        planning=labeling_of(sample, sums.errors),
        accuracy=_accuracy_on_labels(sample, settings, risk) if with_accuracy else [],
        shortfall=-inverse @ first.withheld @ step,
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


def labeling_of(sample: Sample, errors: Array) -> PlanningInputs:
    """From each labeled row's w(ψ − φ)/π."""
    common = errors[:, common_columns(sample)]
    correlation = correlation_in_clusters(sample.labeled, common, np.linalg.norm(common, axis=1))
    return PlanningInputs(correlation, effective_for_each(sample, errors))
