"""Step 3: the cross-fitted correction, and its variance.

Row i of fold k has the residual Rᵢ(Yᵢ − m⁽ᵏ⁾ᵢ)/πᵢ + m⁽ᵏ⁾ᵢ − g(β̂⁽ᵏ⁾ᵀXᵢ), where Rᵢ marks
a labeled row. With π = n/N this is the paper's rᵢ/ρ on labeled rows and dᵢ elsewhere.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rank import square_root
from .._base.rows import Block, Folds, Sample
from .._families.family import Family
from .._families.noise import Noise, fit_noise
from .._lasso.labeled_rows import Tuning
from .._measures.beyond_offset import allow_for_offset
from .._measures.bins import ScoreBinner, ScoreSums
from .._measures.subsets import Scored, finish_subsets, subset_sums
from .._options import Settings, is_exact
from .direction import completing_ridge, ridge_inverse, tune_direction
from .imputation import Imputation
from .inference import Baseline, Exact, Inference, Penalized, Split
from .inverses import FoldSums, apply_inverses
from .missed_cases import allow_for_a_missed_case, one_missed_case, shortfall, typical_moves
from .variance import (
    Labeling,
    Smoothing,
    common_columns,
    describe_labeling,
    fit_smoothing,
    remainder,
)

_LONGEST_STEP = 3.0
"""With few rows, a rare column's correction can move a row's linear predictor by hundreds.
The allowance for curvature takes it no further than this."""
_ABOUT_EQUAL = 0.25
"""Folds within this share of the mean size are averaged alike, as in the paper. That adds
under 1% to the variance."""


class VarianceRatios(NamedTuple):
    """Signs that a fit has gone badly. Rare columns say little, and are left out of both.

    Attributes:
        over_labels_alone: The variance of the score, over that of a fit to the labels alone.
        from_curvature: The most by which the allowance for curvature multiplies a variance.
    """

    over_labels_alone: float
    from_curvature: float


@dataclass(frozen=True)
class Debiased:
    """The inference, and what else the same pass over the rows gives.

    Attributes:
        imputed: m⁽ᵏ⁾ on the labeled rows, each from the fit without its fold.
        labeling: What planning needs to know of the labeled rows.
        scores: For the accuracy on all rows, and then in each subgroup.
        bread, hessian: The means of the inverses of H⁽ᵏ⁾ and of H⁽ᵏ⁾; None if λ_u > 0.
        missed: For `cov_type="cautious"`, what one missed case adds to the score's variance.
        moves: How far such a case would move each common coefficient, if nothing allows for it.
    """

    inference: Inference
    tuning: Tuning
    imputed: Array
    noise: Noise
    labeling: Labeling
    baseline: Baseline
    scores: list[ScoreSums]
    ratios: VarianceRatios
    bread: Array | None
    hessian: Array | None
    missed: Array | None
    moves: Array | None


@dataclass(frozen=True)
class _CrossFit:
    """The fits without one or two folds, as a function of a block."""

    family: Family
    imputation: Imputation
    risk: dict[Folds, Array]
    fold_sizes: Array
    precision: type

    def sums(self, smoothing: Smoothing, binners: list[ScoreBinner], block: Block) -> Sums:
        """The block's share of its fold's score and meat, and of the other H⁽ᵏ⁾."""
        family, fold, size = self.family, block.fold, self.fold_sizes.sum()
        others = [k for k in range(len(self.fold_sizes)) if k != fold]
        fits = [(), (fold,), *((min(k, fold), max(k, fold)) for k in others)]
        whole, held_out, *nested = block.linear(np.array([self.risk[f] for f in fits]))
        scored, fitted = self.scored(block), family.mean(held_out)
        weight, x = block.weight / size, block.x.rounded(self.precision)
        score, gradient = block.x.sums(
            weight * np.array([block.corrected(scored.imputed) - fitted, family.slope(whole)])
        )
        sums = {("score", fold): score, "gradient": gradient, "mean": weight @ family.mean(whole)}
        sums |= smoothing.sums(block, x, scored.imputed, fitted, size)
        sums |= subset_sums(binners, block, scored)
        for k, eta in zip(others, nested, strict=True):
            share = block.weight / (size - self.fold_sizes[k])
            sums["hessian", k] = x.gram(share * family.slope(eta))
        return sums

    def scored(self, block: Block) -> Scored:
        """Each row's risk by the fit without its fold. Subset 0 is all rows."""
        # Fits with no slopes differ only by moving against their held-out labels.
        has_slopes = any(coef[1:].any() for coef in self.risk.values())
        linear = block.linear(self.risk[(block.fold,) if has_slopes else ()])
        (imputed,) = self.imputation.means(block, [(block.fold,)])
        subsets = np.zeros((len(block), 1), int)
        if block.carried is not None:
            subsets = np.hstack([subsets, block.carried])
        return Scored(imputed, self.family.mean(linear), linear, subsets)

    def held_out_hessian(self, block: Block) -> Sums:
        weight = block.weight * self.family.slope(block.linear(self.risk[block.fold,]))
        return {block.fold: block.x.gram(weight / self.fold_sizes[block.fold])}

    def average(self) -> Array:
        """The average of the β̂⁽ᵏ⁾. Fold k's score undoes N_k/N of β̂⁽ᵏ⁾'s error."""
        sizes = self.fold_sizes
        equal = np.abs(sizes / sizes.mean() - 1).max() <= _ABOUT_EQUAL
        coefs = [self.risk[k,] for k in range(len(sizes))]
        return np.average(coefs, axis=0, weights=None if equal else sizes)


def debias(
    sample: Sample, settings: Settings, imputation: Imputation, risk: dict[Folds, Array]
) -> Debiased:
    """Correct the average of the β̂⁽ᵏ⁾ by each fold's score, along û⁽ᵏ⁾."""
    family, labeled = settings.family, sample.labeled
    cross = _CrossFit(family, imputation, risk, sample.fold_sizes, sample.precision)

    # The labeled rows alone give the model of the noise, which the pass needs.
    imputed, linear = imputation.out_of_fold(sample), np.empty(len(labeled))
    for block in sample.labeled_blocks:
        linear[labeled.fold == block.fold] = block.linear(risk[block.fold,])
    fitted, noise = family.mean(linear), fit_noise(family, labeled, imputed)
    smoothing = Smoothing(noise)
    if settings.calibrated:
        smoothing = fit_smoothing(noise, sample, imputed, fitted)
    binner = ScoreBinner.of(noise, labeled, imputed, fitted, family.bin_edges(linear))
    binners = [binner] * (1 + sample.n_subgroups)

    sums = sample.total(partial(cross.sums, smoothing, binners), "Debiasing")
    scores = allow_for_offset(sample, cross.scored, binners, finish_subsets(binners, sums))
    folds = [
        FoldSums(sums.pop(("hessian", k)), sums["score", k], meat, _alone(sample, fitted, k))
        for k, meat in enumerate(smoothing.meats(sums, sample.n_folds))
    ]
    common = common_columns(sample)
    over_labels_alone = _over_labels_alone(folds, common, len(labeled)) / smoothing.inflation
    at_risk = family.binary and labeled.may_miss_cases
    if settings.calibrated and (at_risk or (family.binary and labeled.has_unequal_chances)):
        one_error = float(labeled.share @ (binner.design_effect * labeled.reach / sample.size) ** 2)
        allow_for_a_missed_case([f.meat for f in folds], [f.hessian for f in folds], one_error)
    missed = None
    if settings.cautious:
        missed = binner.design_effect**2 * one_missed_case(sample)
        lacking = shortfall(sum((fold.meat for fold in folds[1:]), folds[0].meat), missed)
        for fold in folds:
            fold.meat[...] += lacking / len(folds)
    baseline = Baseline(
        outcome=scores[0].outcome.sum() / scores[0].weight.sum(),
        variance=sum(fold.meat[0, 0] for fold in folds),
        fitted=sums["mean"],
        gradient=sums["gradient"],
    )

    inference: Inference
    bread = hessian = None
    if is_exact(settings.lambda_direction, round(sample.size), sample.n_covariates):
        hessian = sum((fold.hessian for fold in folds[1:]), folds[0].hessian) / sample.n_folds
        (inference, bread, widened), tuning = _exact(sample, settings, cross, folds), Tuning(0.0)
    else:
        inference, tuning, widened = _penalized(sample, settings, cross, folds)
    ratios = VarianceRatios(over_labels_alone, float(widened[common].max()))
    moves = None
    if at_risk and not settings.cautious:
        steering = bread
        if steering is None:  # A ridge inverse is near enough for a warning.
            assert isinstance(inference, Penalized)
            ridge = completing_ridge(sample.n_covariates, sample.size)
            steering = ridge_inverse(inference.splits[0].roots[0], ridge)
        moves = np.where(common, binner.design_effect * typical_moves(sample, steering), 0)
    labeling = describe_labeling(noise, sample, imputed, common)
    return Debiased(
        inference,
        tuning,
        imputed,
        noise,
        labeling,
        baseline,
        scores,
        ratios,
        bread,
        hessian,
        missed,
        moves,
    )


def _exact(
    sample: Sample, settings: Settings, cross: _CrossFit, folds: list[FoldSums]
) -> tuple[Exact, Array, Array]:
    """The inference, the mean of the H⁽ᵏ⁾⁻¹, and how much curvature widened each variance."""
    exact, bread = apply_inverses(sample, cross.average(), folds)
    bias, variances = np.zeros(len(bread)), exact.covariance.diagonal().copy()
    if settings.calibrated:
        # A risk cannot leave 0 to 1 however long the step, but a count has no such bound.
        longest = _LONGEST_STEP if cross.family.multiplicative else np.inf
        bias = bread @ remainder(cross.family, sample, cross.risk[()], exact.coef, longest)
        exact.covariance[...] += np.outer(bias, bias)
    return exact, bread, _widening(variances, bias)


def _penalized(
    sample: Sample, settings: Settings, cross: _CrossFit, folds: list[FoldSums]
) -> tuple[Penalized, Tuning, Array]:
    """The inference, λ_u, and how much curvature widened each score's variance."""
    scores, meats = [fold.score for fold in folds], [fold.meat for fold in folds]
    by_kind = zip(*(fold.alone for fold in folds), strict=True)
    random, *reviewed = ([rows.T @ rows for rows in by_fold] for by_fold in by_kind)
    roots = [square_root(folds.pop(0).hessian) for _ in range(sample.n_folds)]
    tuned = settings.lambda_direction is None
    tuning, ridge = Tuning(settings.lambda_direction or 0.0), None
    if tuned:
        held_out = sample.total(cross.held_out_hessian, "Tuning the direction")
        tuning = tune_direction(roots, [held_out[k] for k in range(sample.n_folds)])
        ridge = completing_ridge(sample.n_covariates, sample.size * (1 - 1 / sample.n_folds))
    split = Split(
        cross.average(), roots, scores, meats, random, tuning.penalty, tuned, ridge, *reviewed
    )
    left_out, variances = np.zeros(sample.n_covariates), np.sum([m.diagonal() for m in meats], 0)
    if settings.calibrated and tuned:
        debiased = split.dense_estimate()
        left_out = remainder(cross.family, sample, cross.risk[()], debiased, _LONGEST_STEP)
        for meat in meats:
            meat += np.outer(left_out, left_out) / sample.n_folds
    return Penalized([split]), tuning, _widening(variances, left_out)


def _widening(variances: Array, bias: Array) -> Array:
    return 1 + bias**2 / np.where(variances > 0, variances, np.inf)


def _alone(sample: Sample, fitted: Array, fold: int) -> list[Array]:
    """`FoldSums.alone`."""
    labeled, members = sample.labeled, sample.labeled.fold == fold
    inverse = 1 / labeled.label_prob
    factors = [labeled.weight * np.sqrt(inverse / inverse.sum())]
    if labeled.has_unequal_chances:
        factors.append(labeled.share * np.sqrt(len(labeled)))
    rows = labeled[members]
    scores = rows.w[:, : sample.n_covariates] * (rows.y - fitted[members])[:, None]
    return [rows.by_cluster(scores * factor[members, None]) for factor in factors]


def _over_labels_alone(folds: list[FoldSums], common: Array, labels: int) -> float:
    ours = sum(fold.meat.diagonal()[common].sum() for fold in folds)
    theirs = sum(np.sum(fold.alone[-1][:, common] ** 2) for fold in folds) / labels
    return float(ours / theirs) if theirs > 0 else 1.0
