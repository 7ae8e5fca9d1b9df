"""One step along the score as the labels correct it, and that step's variance, for any model.

Let ψ be a row's score, and φ its mean over the row's completions and over an imputed outcome. The
row's term is φ + R(ψ − φ)/π, whose mean is right whatever the imputers are. The labels correct the
Hessian in the same way.

The steps do not go on until they settle. The correction gives each label's completions a negative
weight, so with a skewed column the corrected score may have no root.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self

import numpy as np
from scipy import linalg

from ..._base.arrays import Array, Sums, add_up
from ..._base.matrix import Matrix, weighted_gram
from ..._base.rows import Block, Sample
from ..._inference.label_errors import LabelErrors, allow_for_missed_cases
from ..._inference.sampling import scores_alone
from ..._inference.variance import PAPER, Blend, Terms, gap_to_floor
from ..debias import Debiased
from ..inference import MeanOutcome
from ..inverses import FoldSums, informed_inverse
from ..step import exact_step
from ..summaries import planning_inputs

_LEAST_CURVATURE = 0.5
"""The labels' correction is noisy, so it may take no more than this share off any curvature."""
_MOST_RAISED = 1.5
"""With long tails the blend is too small on most draws, so it is raised to the larger of its two
parts. With few labels that is too large, so the rise stops at this factor, chosen by trial."""


class Score(Protocol):
    """All that a model brings. Where a block lacks the outcome, ψ is its mean over that."""

    @property
    def coef(self) -> Array:
        """The coefficients at which ψ is taken."""

    @property
    def ridge(self) -> Array | float:
        """What must be added to the mean Hessian so that it can be inverted."""

    @property
    def has_long_tails(self) -> bool:
        """Whether a few extreme rows, which the labels seldom include, can carry a variance."""

    def moved(self, sample: Sample, step: Array) -> Self:
        """The score at a `step` from here."""

    def totals(self, block: Block) -> Sums:
        """The weighted sums of the "score" and the "hessian", and of any "fitted" mean."""

    def terms(self, block: Block) -> tuple[Matrix, Array | float]:
        """Each row's ψ, as a row of the matrix times a factor."""

    def outcome_noise(self, block: Block, weight: Array) -> Array:
        """The weighted sum of the variances that ψ has because the block lacks the outcome."""


@dataclass(frozen=True)
class Corrected:
    """What one pass gives. The first four are means over all the rows, as the labels correct them.

    Attributes:
        withheld: The part of the labels' correction that `hessian` leaves out.
        errors: Each labeled row's w(ψ − φ)/π.
        meat: The score's variance by the `blend`, if it was asked for.
    """

    score: Array
    hessian: Array
    withheld: Array
    fitted: float | None
    errors: Array
    blend: Blend
    meat: Array | None


def debias_completed(
    sample: Sample, cov_type: str, score: Score, imputed: Array, errors: LabelErrors | None
) -> Debiased:
    """All the rows count as one fold. `imputed` and `errors` are as in `Debiased`."""
    first = last = gather(sample, cov_type, score, with_meat=cov_type == PAPER)
    inverse = informed_inverse(first.hessian, known_regular=sample.precision is np.float32)[1]
    start, step = score.coef, inverse @ first.score
    if cov_type != PAPER:
        # With a weak stand-in, the start has a reviewed slope near zero. There it seems to matter
        # little that the covariate is unknown, so the sandwich is taken near the step's end. The
        # fewer the labels, the more of the step is noise, and the less of it is used.
        score = score.moved(sample, (1 - first.blend.share) * step)
        last = gather(sample, cov_type, score, with_meat=True)
    assert last.meat is not None
    meat = last.meat
    if sample.completed and cov_type != PAPER:
        meat = meat + gap_to_floor(meat, _one_mistake(sample, score, last.blend))
    if errors:
        (meat,) = allow_for_missed_cases(sample, errors, [meat], [last.hessian])

    whole = FoldSums(
        hessian=last.hessian,
        # Rescale the score, so that the new Hessian leaves the estimate where it was.
        score=last.hessian @ step,
        meat=meat,
        alone=scores_alone(sample.labeled, _labeled_scores(sample, score)),
        plain=last.meat.diagonal() / last.blend.inflation,
    )
    mean_outcome = None
    if (fitted := first.fitted) is not None:
        mean_outcome = MeanOutcome(fitted + first.score[0], meat[0, 0], fitted, first.hessian[0])
    return Debiased(
        step=exact_step(sample, start, [whole]),
        imputed=imputed,
        errors=errors,
        mean_outcome=mean_outcome,
        planning=planning_inputs(sample, last.errors),
        shortfall=-inverse @ first.withheld @ step if sample.completed else None,
    )


def gather(sample: Sample, cov_type: str, score: Score, with_meat: bool) -> Corrected:
    """One pass over the rows. The meat is most of its cost."""
    pairs = list(zip(sample.labeled_blocks, sample.as_if_unlabeled, strict=True))
    terms = [_labeled_terms(score, *pair) for pair in pairs]
    observed = sample.in_order([own.observed[0].dense for own in terms])
    errors = observed - sample.in_order([own.signal[0].dense for own in terms])
    blend = Blend.of(sample, cov_type, observed, errors)

    with_variance = partial(_unlabeled_sums, score, sample.n_completions, blend)
    sums = sample.unlabeled.total(with_variance if with_meat else score.totals, "Debiasing")
    add_up((score.totals(true) for true, _ in pairs), into=sums)
    correction = add_up(_correction(score, *pair) for pair in pairs)

    size = sample.size
    hessian, to_correct = sums["hessian"] / size + score.ridge, correction["hessian"] / size
    share = _share_to_correct(hessian, to_correct)
    meat = None
    if with_meat:
        add_up((_meats(score, own, blend) for own in terms), into=sums)
        meat = _blended_meat(sums, blend, size)
    return Corrected(
        score=(sums["score"] + correction["score"]) / size,
        hessian=hessian + share * to_correct,
        withheld=(1 - share) * to_correct,
        fitted=(sums["fitted"] + correction["fitted"]) / size if "fitted" in sums else None,
        errors=errors,
        blend=blend,
        meat=meat,
    )


def _blended_meat(sums: Sums, blend: Blend, size: float) -> Array:
    """With long tails, the `sums` have the model's part too, and the blend is raised."""
    meat = sums["meat"].total() / size**2
    if "model" in sums:
        model = sums["model"].total() / size**2
        shown = (meat - blend.share * model) / (1 - blend.share)
        larger = shown + gap_to_floor(shown, model)
        meat += gap_to_floor(meat, larger) - gap_to_floor(_MOST_RAISED * meat, larger)
    return meat


def _correction(score: Score, true: Block, completed: Block) -> Sums:
    """A labeled row's term is ψ + (1/π − 1)(ψ − φ). These are the totals of the second part."""
    own, imputed = (
        score.totals(replace(rows, weight=rows.weight * (1 / rows.label_prob - 1)))
        for rows in (true, completed)
    )
    return {name: own[name] - imputed[name] for name in own}


def _share_to_correct(hessian: Array, correction: Array) -> float:
    """The largest share of the correction, up to one, that leaves enough of every curvature."""
    ridge = 1e-10 * hessian.diagonal().max() * np.eye(len(hessian))
    worst = -linalg.eigvalsh(correction, hessian + ridge)[0]
    return float(_LEAST_CURVATURE / max(worst, _LEAST_CURVATURE))


def _unlabeled_sums(score: Score, count: int, blend: Blend, block: Block) -> Sums:
    """An unlabeled row's term is φ, so what is observed of it is just the model's signal."""
    phi, noise = _over_completions(score, block, count)
    terms = Terms(block[::count], (phi, 1.0), (phi, 1.0), noise)
    return score.totals(block) | _meats(score, terms, blend)


def _meats(score: Score, terms: Terms, blend: Blend) -> Sums:
    if not (score.has_long_tails and 0 < blend.share < 1):
        return {"meat": terms.meat(blend)}
    return {"meat": terms.meat(blend), "model": terms.meat(replace(blend, share=1.0))}


def _labeled_terms(score: Score, true: Block, completed: Block) -> Terms:
    phi, noise = _over_completions(score, completed, len(completed) // len(true))
    signal, psi = phi.to_array(), true.weight[:, None] * _as_array(score, true)
    observed = Matrix(signal + (psi - signal) / true.label_prob[:, None])
    return Terms(true, (observed, 1.0), (Matrix(signal), 1.0), noise)


def _over_completions(score: Score, block: Block, count: int) -> tuple[Matrix, Array]:
    """Each row's wφ, and the sum of w²Var(ψ)/π. A row is a run of `count` completions."""
    (psi, factor), row = score.terms(block), np.arange(len(block)) // count
    phi = psi.by_group(row, block.weight * factor)
    weight = block.weight * np.bincount(row, block.weight)[row] / block.label_prob
    noise = psi.gram(weight * factor**2) - phi.gram(1 / block.label_prob[::count])
    return phi, noise + score.outcome_noise(block, weight) if block.y is None else noise


def _one_mistake(sample: Sample, score: Score, blend: Blend) -> Array:
    """What one chart would add to the meat, on average, if its stand-ins were wholly wrong.

    Such a chart has one of the completions that its imputers thought unlikely. As for a missed
    case, it spoils about as many of a cluster's rows as the design effect.
    """
    total = np.zeros((sample.n_covariates,) * 2)
    for true, completed in zip(sample.labeled_blocks, sample.as_if_unlabeled, strict=True):
        share = completed.weight.reshape(len(true), -1) / true.weight[:, None]
        psi = _as_array(score, completed).reshape(*share.shape, -1)
        surprise = psi - np.einsum("rc,rcj->rj", share, psi)[:, None]
        unlikely = 1 - share / share.max(axis=1, keepdims=True)
        unlikely /= np.maximum(unlikely.sum(axis=1, keepdims=True), 1)
        weight = true.weight / true.label_prob * true.label_se**2
        total += weighted_gram(np.vstack(surprise), np.ravel(weight[:, None] * unlikely))
    stand_for = np.sum(sample.labeled.weight / sample.labeled.label_prob)
    return blend.design_effects**2 * total / stand_for / sample.size**2


def _labeled_scores(sample: Sample, score: Score) -> Array:
    return _as_array(score, sample.labeled.block(sample.n_covariates))


def _as_array(score: Score, block: Block) -> Array:
    """ψ; (rows, coefficients)."""
    psi, factor = score.terms(block)
    return psi.to_array() * np.reshape(factor, (-1, 1))
