"""The Cox fit from end to end: solve the imputed score, and take one step along the corrected one.

More steps would gain nothing, and are not safe. The correction gives each label's completions a
negative weight, so with a skewed column the corrected score may have no root.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.arrays import Array, add_up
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
from .endings import fit_endings
from .equation import Equation
from .outlook import Outlook
from .risk_sets import event_times
from .score import CoxScore, EndingNoise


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

    imputed, errors = np.full(len(labeled), labeled.share @ labeled.y), None
    if imputation is not None:
        imputed = imputation.out_of_fold(sample)
    if not sample.outcome_known:
        errors = LabelErrors.of(settings.family.imputation, settings.cov_type, labeled, imputed)
    first = last = _gather(equation, settings.cov_type, errors, start)
    step = np.linalg.solve(first.sums.hessian, first.sums.score)
    if sample.completions and settings.cov_type != PAPER:
        # As for any reviewed covariate, the sandwich is taken near the step's end.
        near = start + equation.shortened((1 - first.blend.share) * step)
        last = _gather(equation, settings.cov_type, errors, near)
    whole = replace(last.sums, score=last.sums.hessian @ step)  # This Hessian takes that step.

    exact, bread = apply_inverses(sample, start, [whole])
    exact = replace(exact, null=np.eye(len(start))[:, equation.uninformed(bread)])
    found = Debiased(
        step=Step(exact, Tuning(0.0), [whole], bread, widening=np.ones(len(start))),
        imputed=imputed,
        errors=errors,
        baseline=None,
        labeling=labeling_of(sample, last.errors),
        accuracy=[],
        shortfall=-bread @ first.withheld @ step if sample.completions else None,
        outlook=Outlook.of(equation.score_at(exact.coef), labeled, last.noise),
    )
    return Risk({(): exact.coef}, {}, Tuning(0.0), converged), found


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
    gradient, hessian = equation.means(sums)
    to_gradient, to_hessian = _correction(score, pairs, sample.size)
    share = share_to_correct(hessian, to_hessian)
    hessian += share * to_hessian

    blended = blend.larger(sums["observed"].total(), sums["expected"].total()) / sample.size**2
    meat = blended
    if errors is not None:
        (meat,) = allow_for_missed_cases(sample, errors, [blended], [hessian])
    meat[0], meat[:, 0] = 0, 0  # Any floor for the level of risk is the baseline hazard's.
    own_scores = score.residuals(equation.labeled, score.endings(equation.labeled))
    alone, plain = scores_alone(sample.labeled, own_scores), blended.diagonal() / blend.inflation
    whole = FoldSums(hessian, gradient + to_gradient, meat, alone, plain)
    return _Gathered(whole, (1 - share) * to_hessian, blend, gaps, score.noise)


def _pairs(equation: Equation) -> list[tuple[Block, Block]]:
    """Each block of labeled rows, as it is and as if it were unlabeled. Labels alone have none."""
    blocks, completions = equation.sample.labeled_blocks, equation.sample.completions
    if completions is not None:
        return list(zip(blocks, completions.labeled, strict=True))
    return [(b, replace(b, y=None, time=None)) for b in blocks] if equation.imputer else []


def _correction(
    score: CoxScore, pairs: list[tuple[Block, Block]], size: float
) -> tuple[Array, Array]:
    """Beside a labeled row as it is, its term has (1/π − 1) times that less its completions."""
    width = len(score.coef)
    gradient, hessian = np.zeros(width), np.zeros((width, width))
    for true, completed in pairs:
        for sign, rows in ((1, true), (-1, completed)):
            sums = score.totals(replace(rows, weight=rows.weight * (1 / rows.label_prob - 1)))
            gradient[1:] += sign * sums["score"][1:]
            hessian[1:, 1:] += sign * sums["hessian"][1:, 1:]
    return gradient / size, hessian / size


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
