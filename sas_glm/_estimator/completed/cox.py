"""The Cox fit: solve the score of the completed rows, and let the labels correct the root.

A row's score is ψ = ∫{X − x̄(t)} dM(t), where M is its event less e^η Λ₀(t). If the row lacks the
outcome, ψ is averaged over the ways in which its follow-up may have ended.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.arrays import Array, Sums, add_up
from ..._base.matrix import Matrix
from ..._base.rows import Block, Sample
from ..._families.family import bounded_exp
from ..._families.noise import Noise
from ..._inference.label_errors import LabelErrors
from ..._lasso.labeled_rows import Tuning
from ..._options import Settings
from ..debias import Debiased
from ..imputing.imputation import Imputation
from ..inference import Exact
from ..risk import Risk
from .driver import debias_completed, gather
from .endings import BaselineHazard, Ending, Endings, fit_endings, outcome_variance
from .risk_sets import RiskSets, event_times

_LONGEST_STEP = 4.0
"""Far from the solution the information can be almost nil. So in one step, no column may move
any row's log hazard by more than this."""
_MOST_STEPS = 100
_TOLERANCE = 1e-6
"""The search ends when the square of its step, in standard errors, is below this."""
_LEAST_INFORMATION = 1e-5
"""A coefficient is not estimable if it has less than this share of the information that it would
have if events fell at random. It has run off towards infinity, or no row at risk bears on it."""
_RIDGE = 1e-9
"""This share of that information keeps the Hessian invertible on the way there."""


@dataclass(frozen=True)
class CoxScore:
    """A `Score`.

    Attributes:
        extremes: Each column's largest distance from its mean.
        imputer, event_noise: Of a reviewed outcome, and the model of Var(D − m).
        time_noise: The variance of e^η Λ₀(T) around its imputation, for each ending.
        dispersion: With labels alone, the variance of M over what the model expects.
    """

    coef: Array
    sets: RiskSets
    ridge: Array
    extremes: Array
    imputer: Endings | None = None
    event_noise: Noise | None = None
    time_noise: Array | None = None
    dispersion: float = 1.0
    has_long_tails = True

    def at(self, sample: Sample, coef: Array) -> Self:
        """The score at other coefficients, with all that depends on them."""
        score = replace(self, coef=coef, sets=RiskSets.of(sample, self.sets.times, coef))
        if sample.outcome_known:
            return score
        if self.imputer is None:
            return replace(score, dispersion=score._dispersion(sample))
        return replace(score, time_noise=score._time_noise(sample))

    def moved(self, sample: Sample, step: Array) -> Self:
        return self.at(sample, self.coef + self.shortened(step))

    def shortened(self, step: Array) -> Array:
        return step * _LONGEST_STEP / max(np.max(np.abs(step) * self.extremes), _LONGEST_STEP)

    def totals(self, block: Block) -> Sums:
        """The weighted sums of the score, and of the information ∫(X − x̄)(X − x̄)ᵀ e^η dΛ₀."""
        sets, x, size = self.sets, block.x, len(self.sets.times)
        residual, expected = np.zeros((2, len(block)))
        centering, ending_by_time = np.zeros(x.width), np.zeros(size)
        cross = np.zeros((x.width, x.width))
        for ending in self._endings(block):
            weight, place = block.weight * ending.chance, ending.place
            events, ratio = weight * ending.event, weight * ending.ratio
            residual += events - ratio * sets.hazard[place]
            centering += np.bincount(place, events, size) @ sets.means
            centering -= np.bincount(place, ratio, size) @ sets.summed_means
            ratio *= ending.is_free
            expected += ratio * sets.hazard[place]
            ending_by_time += np.bincount(place, ratio, size)
            cross += (x.dense.T * ratio) @ sets.summed_means.take(place, axis=0)
        at_risk = np.cumsum(ending_by_time[::-1])[::-1]
        score = x.sums(residual) - centering
        hessian = x.gram(expected) - cross - cross.T + Matrix(sets.means).gram(at_risk * sets.jumps)
        # The baseline hazard takes up any intercept, so its entries are only rounding.
        score[0], hessian[0], hessian[:, 0] = 0, 0, 0
        return {"score": score, "hessian": hessian}

    def terms(self, block: Block) -> tuple[Matrix, float]:
        sets, x = self.sets, block.x.dense
        psi = np.zeros(x.shape)
        for ending in self._endings(block):
            place, events = ending.place, ending.chance * ending.event
            own_ratio = ending.chance * ending.ratio
            psi += x * (events - own_ratio * sets.hazard[place])[:, None]
            psi -= sets.means.take(place, axis=0) * events[:, None]
            psi += sets.summed_means.take(place, axis=0) * own_ratio[:, None]
        psi[:, 0] = 0
        return Matrix(psi), 1.0

    def outcome_noise(self, block: Block, weight: Array) -> Array:
        if self.event_noise is None or self.time_noise is None:
            # With labels alone nothing is imputed, and the model's variance is its information.
            censored = replace(block, weight=weight, y=np.zeros(len(block)))
            return self.dispersion * self.totals(censored)["hessian"]
        endings = self._endings(block)
        chance, expected = endings[1].chance, self._expected(endings)
        variance = outcome_variance(self.event_noise, self.time_noise, chance, expected)
        return Matrix(block.x.dense - self.sets.center).gram(weight * variance)

    def _endings(self, block: Block) -> list[Ending]:
        """With no outcome and no imputer there are none, which makes φ zero."""
        ratio = bounded_exp(block.linear(self.coef))
        if block.y is None:
            return self.imputer(self.sets, block, ratio) if self.imputer else []
        return [Ending(np.ones(len(block)), block.y, self.sets.place(block.time), ratio)]

    def _expected(self, endings: list[Ending]) -> Array:
        """e^η Λ₀ at the time of each ending; (endings, rows)."""
        return np.array([ending.ratio * self.sets.hazard[ending.place] for ending in endings])

    def _dispersion(self, sample: Sample) -> float:
        """Where cases were sought out, the heavy rows have far fewer events than are expected."""
        labeled, squared = sample.labeled, sample.labeled.weight**2
        (expected,) = self._expected(self._endings(labeled.block(sample.n_covariates)))
        return float(squared @ (labeled.y - expected) ** 2 / (squared @ expected))

    def _time_noise(self, sample: Sample) -> Array:
        """From each labeled row's imputed time for the ending that it had."""
        labeled, gaps = sample.labeled, []
        for block in sample.labeled_blocks:
            (true,) = self._expected(self._endings(block))
            without, with_event = self._expected(self._endings(replace(block, y=None)))
            gaps.append(true - np.where(block.y == 1, with_event, without))
        # A label counts as it does in the variance, by the square of the rows that it stands for.
        weights = np.array([1 - labeled.y, labeled.y]) * labeled.share**2
        return weights @ sample.in_order(gaps) ** 2 / np.maximum(weights.sum(axis=1), 1e-300)


def fit_hazards(
    sample: Sample, settings: Settings, imputation: Imputation
) -> tuple[Risk, Debiased, BaselineHazard]:
    """`imputation` is of the event. It has no models if no row lacks that."""
    labeled, cov_type, errors = sample.labeled, settings.cov_type, None
    imputed = np.full(len(labeled), np.average(labeled.y, weights=labeled.share))
    if imputation.models:
        imputed = imputation.out_of_fold(sample)
    if not sample.outcome_known:
        errors = LabelErrors.of(settings.family.imputation, cov_type, labeled, imputed)

    at_random = _information_at_random(sample)
    score = _score_at_zero(sample, at_random)
    if imputation.models and errors:
        score = replace(score, imputer=fit_endings(sample, imputation), event_noise=errors.noise)
    start, converged = _solve(sample, score)
    score = score.at(sample, start)
    if imputation.models:
        # A time that is imputed is tied too closely to the covariates. If no surrogate dates the
        # events, that root can be twice the truth, which is too far for one step to make good.
        corrected = gather(sample, cov_type, score, with_meat=False)
        score = score.moved(sample, np.linalg.solve(corrected.hessian, corrected.score))

    found = debias_completed(sample, cov_type, score, imputed, errors)
    exact = _of_hazard_ratios(found, at_random)
    last = score.at(sample, exact.coef)
    baseline = BaselineHazard.of(labeled, last.sets, score.imputer, score.time_noise)
    found = replace(found, step=replace(found.step, inference=exact))
    return Risk({(): exact.coef}, {}, Tuning(0.0), converged), found, baseline


def _information_at_random(sample: Sample) -> Array:
    """About what the Hessian would be if events had nothing to do with the covariates."""
    labeled = sample.labeled
    gram = sample.gram + labeled.block(sample.n_covariates).x.gram(labeled.weight)
    return (labeled.share @ labeled.y) * gram / sample.size


def _score_at_zero(sample: Sample, at_random: Array) -> CoxScore:
    coef, ridge = np.zeros(sample.n_covariates), _RIDGE * at_random
    # The intercept keeps its place among the coefficients, and no step is taken along it.
    ridge[0], ridge[:, 0] = 0, 0
    ridge[0, 0] = at_random[0, 0]
    extremes = np.max(sample.total(_extremes, "Starting the risk model")["largest"], axis=0)
    times = event_times(sample)
    return CoxScore(coef, RiskSets(times, *np.zeros((3, 0))), ridge, extremes)


def _extremes(block: Block) -> Sums:
    return {"largest": [np.abs(block.x.dense).max(axis=0)]}


def _solve(sample: Sample, score: CoxScore) -> tuple[Array, bool]:
    """The root by Newton's method, before the labels correct it, and whether it was found."""
    coef = _solve(sample.thinned, score)[0] if sample.thinned else score.coef
    informative = len(sample.labeled) if score.imputer else sample.size
    labeled, step, rise = sample.labeled.block(sample.n_covariates), 0 * coef, 0.0
    for _ in range(_MOST_STEPS):
        score = replace(score, coef=coef, sets=RiskSets.of(sample, score.sets.times, coef))
        sums = sample.unlabeled.total(score.totals, "Fitting the risk model")
        add_up([score.totals(labeled)], into=sums)
        gradient, hessian = sums["score"] / sample.size, sums["hessian"] / sample.size
        if gradient @ step < -rise:  # The likelihood falls faster here than it rose, so go back.
            step, rise = step / 2, rise / 2
            coef = coef - step
            continue
        step = score.shortened(np.linalg.solve(hessian + score.ridge, gradient))
        coef, rise = coef + step, float(gradient @ step)
        if informative * rise < _TOLERANCE:
            return coef, True
    return coef, False


def _of_hazard_ratios(found: Debiased, at_random: Array) -> Exact:
    """The inference, with no variance for the intercept, and none of what cannot be estimated."""
    exact, bread = found.step.inference, np.asarray(found.step.bread)
    assert isinstance(exact, Exact)
    is_slope = np.arange(len(bread)) > 0
    uninformed = _LEAST_INFORMATION * bread.diagonal() > np.linalg.inv(at_random).diagonal()
    return replace(
        exact,
        covariance=exact.covariance * np.outer(is_slope, is_slope),
        null=np.eye(len(bread))[:, uninformed],
    )
