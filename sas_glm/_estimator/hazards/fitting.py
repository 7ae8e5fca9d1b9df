"""The Cox fit from end to end: solve the imputed score, and step along the corrected one.

The steps do not go on until they settle. The correction gives each label's completions a negative
weight, so with a skewed column the corrected score may have no root.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.arrays import Array, Sums, add_up
from ..._base.rows import Block, Sample
from ..._inference.label_errors import LabelErrors
from ..._inference.missed_cases import allow_for_missed_cases
from ..._inference.sampling import scores_alone
from ..._inference.variance import PAPER, Blend
from ..._lasso.labeled_rows import Tuning
from ..._options import Settings
from ..debias import Debiased
from ..imputing.imputation import Imputation
from ..inverses import FoldSums, apply_inverses
from ..reviewed.debias import labeling_of
from ..reviewed.score import share_to_correct
from ..risk import Risk
from ..step import Step
from .baseline import BaselineHazard
from .endings import fit_endings
from .equation import Equation
from .risk_sets import event_times
from .score import CoxScore, EndingNoise

_FURTHEST_SANDWICH = 0.5
"""No column may move any row's log hazard by more than this on the way to where the sandwich is
taken, or a row with an extreme covariate could swamp it. Chosen by trial."""


def fit_hazards(
    sample: Sample, settings: Settings, imputation: Imputation | None
) -> tuple[Risk, Debiased]:
    """`imputation` is of the event. It is None if every row has that, as with labels alone."""
    labeled = sample.labeled
    times = (
        event_times(sample) if sample.outcome_known else np.union1d(0.0, np.asarray(labeled.time))
    )
    equation = Equation(sample, times, fit_endings(sample, imputation) if imputation else None)
    start, converged = equation.solve()
    if equation.imputer:
        # A time that is imputed is tied too closely to the covariates. If no surrogate dates the
        # events, that root can be twice the truth, which is too far for one step to make good.
        start = _nearer(equation, start)

    imputed, errors = np.full(len(labeled), np.average(labeled.y, weights=labeled.share)), None
    if imputation is not None:
        imputed = imputation.out_of_fold(sample)
    if not sample.outcome_known:
        errors = LabelErrors.of(settings.family.imputation, settings.cov_type, labeled, imputed)
    first = last = _gather(equation, settings.cov_type, errors, start)
    step = np.linalg.solve(first.sums.hessian, first.sums.score)
    if sample.outcome_known and settings.cov_type != PAPER:
        # As for any reviewed covariate, the sandwich is taken toward the step's end.
        near = start + equation.shortened((1 - first.blend.share) * step, _FURTHEST_SANDWICH)
        last = _gather(equation, settings.cov_type, errors, near)
    whole = replace(last.sums, score=last.sums.hessian @ step)  # This Hessian takes that step.

    exact, bread = apply_inverses(sample, start, [whole])
    exact = replace(exact, null=np.eye(len(start))[:, equation.uninformed(bread)])
    found = Debiased(
        step=Step(exact, Tuning(0.0), [whole], bread, widening=np.ones(len(start))),
        imputed=imputed,
        errors=errors,
        mean_outcome=None,
        planning=labeling_of(sample, last.errors),
        accuracy=[],
        shortfall=-bread @ first.withheld @ step if sample.completions else None,
        baseline_hazard=BaselineHazard.of(equation.score_at(exact.coef), labeled, last.noise),
    )
    return Risk({(): exact.coef}, {}, Tuning(0.0), converged), found


def _nearer(equation: Equation, coef: Array) -> Array:
    """One step along the corrected score, for which no variance is needed."""
    score = equation.score_at(coef)
    gradient, hessian, _ = _corrected(equation, score, equation.totals(score))
    return coef + equation.shortened(np.linalg.solve(hessian, gradient))


@dataclass(frozen=True)
class _Gathered:
    """What one pass gives, as the labels correct it.

    Attributes:
        withheld: The part of their correction that the Hessian leaves out.
        errors: Each labeled row's w(ψ − φ)/π.
    """

    sums: FoldSums
    withheld: Array
    blend: Blend
    errors: Array
    noise: EndingNoise | None


def _gather(
    equation: Equation, cov_type: str, errors: LabelErrors | None, coef: Array
) -> _Gathered:
    sample, score, pairs = equation.sample, equation.score_at(coef), _pairs(equation)
    if score.imputer is not None and errors is not None:
        score = replace(score, noise=EndingNoise(errors.noise, _time_noise(sample, score)))
    if pairs:
        terms = [score.labeled_terms(*pair) for pair in pairs]
        observed = sample.in_order([own.observed[0].dense for own in terms])
        gaps = observed - sample.in_order([own.signal[0].dense for own in terms])
    else:
        terms = [score.terms_alone(equation.labeled)]
        observed = gaps = terms[0].observed[0].dense
    blend = Blend.of(sample, cov_type, observed, gaps)

    sums = sample.unlabeled.total(partial(score.unlabeled_sums, blend), "Debiasing")
    add_up([score.totals(equation.labeled), *(t.unblended(blend) for t in terms)], into=sums)
    gradient, hessian, withheld = _corrected(equation, score, sums)

    blended = blend.larger(sums["observed"].total(), sums["expected"].total()) / sample.size**2
    meat = blended
    if errors is not None:
        (meat,) = allow_for_missed_cases(sample, errors, [blended], [hessian])
    meat[0], meat[:, 0] = 0, 0  # Any floor for the level of risk is the baseline hazard's.
    own_scores = score.residuals(equation.labeled, score.endings(equation.labeled))
    alone, plain = scores_alone(sample.labeled, own_scores), blended.diagonal() / blend.inflation
    whole = FoldSums(hessian, gradient, meat, alone, plain)
    return _Gathered(whole, withheld, blend, gaps, score.noise)


def _pairs(equation: Equation) -> list[tuple[Block, Block]]:
    """Each block of labeled rows, as it is and as if it were unlabeled. Labels alone have none."""
    blocks, completions = equation.sample.labeled_blocks, equation.sample.completions
    if completions is not None:
        return list(zip(blocks, completions.labeled, strict=True))
    return [(b, replace(b, y=None, time=None)) for b in blocks] if equation.imputer else []


def _corrected(equation: Equation, score: CoxScore, sums: Sums) -> tuple[Array, Array, Array]:
    """The score and the Hessian as the labels correct them, and what the Hessian leaves out.

    Beside a labeled row as it is, its term has (1/π − 1) times that less its completions.
    """
    gradient, hessian = equation.means(sums)
    correction = np.zeros_like(hessian)
    for true, completed in _pairs(equation):
        for sign, rows in ((1, true), (-1, completed)):
            weight = rows.weight * (1 / rows.label_prob - 1) / equation.sample.size
            own = score.totals(replace(rows, weight=weight))
            gradient[1:] += sign * own["score"][1:]
            correction[1:, 1:] += sign * own["hessian"][1:, 1:]
    share = share_to_correct(hessian, correction)
    return gradient, hessian + share * correction, (1 - share) * correction


def _time_noise(sample: Sample, score: CoxScore) -> Array:
    """`EndingNoise.time`, from each labeled row's imputed time for the ending that it had."""
    labeled, gaps = sample.labeled, []
    for block in sample.labeled_blocks:
        (true,) = score.expected(score.endings(block))
        without, with_event = score.expected(score.endings(replace(block, y=None)))
        gaps.append(true - np.where(block.y == 1, with_event, without))
    # A label counts as it does in the variance, for the rows that it stands for and over π again.
    weights = np.array([1 - labeled.y, labeled.y]) * labeled.share / labeled.label_prob
    return weights @ sample.in_order(gaps) ** 2 / np.maximum(weights.sum(axis=1), 1e-300)
