"""Step 3: the cross-fitted correction, and its variance.

Row i of fold k has the residual Rᵢ(Yᵢ − m⁽ᵏ⁾ᵢ)/πᵢ + m⁽ᵏ⁾ᵢ − g(β̂⁽ᵏ⁾ᵀXᵢ), where Rᵢ marks
a labeled row. With π = n/N this is the paper's rᵢ/ρ on labeled rows and dᵢ elsewhere.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.errors import SASError
from .._base.rank import independent_columns, invert, null_vectors, square_root
from .._base.rows import Block, Folds, Sample
from .._base.threads import map_in_threads
from .._families.family import Family
from .._families.noise import Noise, fit_noise
from .._lasso.labeled_rows import Tuning
from .._measures.bins import ScoreBinner, ScoreSums
from .._options import is_exact
from .direction import completing_ridge, tune_direction
from .imputation import Imputation
from .inference import Baseline, Exact, Inference, Penalized, Split
from .variance import Smoothing, fit_smoothing, remainder

_STRANDED_ROWS = 10
"""The most rows that may have a column to themselves within one fold."""
_LONGEST_STEP = 3.0
"""With few rows, a rare column's correction can move a row's linear predictor by hundreds.
The allowance for curvature takes it no further than this."""


class ConfoundedFoldError(SASError):
    """A column varies only inside one fold, on too many rows to overlook."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


@dataclass(frozen=True)
class Debiased:
    """The inference, and what else the same pass over the rows gives.

    Attributes:
        imputed: m⁽ᵏ⁾ on the labeled rows, each from the fit without its fold.
        bread, hessian: The means of the inverses of H⁽ᵏ⁾ and of H⁽ᵏ⁾; None if λ_u > 0.
    """

    inference: Inference
    tuning: Tuning
    imputed: Array
    noise: Noise
    baseline: Baseline
    scores: ScoreSums
    bread: Array | None = None
    hessian: Array | None = None


@dataclass(frozen=True)
class _CrossFit:
    """The fits without one or two folds, as a function of a block."""

    family: Family
    imputation: Imputation
    risk: dict[Folds, Array]
    fold_sizes: Array
    precision: type

    def sums(self, smoothing: Smoothing, binner: ScoreBinner, block: Block) -> Sums:
        """The block's share of its fold's score and meat, and of the other H⁽ᵏ⁾."""
        family, fold, size = self.family, block.fold, self.fold_sizes.sum()
        others = [k for k in range(len(self.fold_sizes)) if k != fold]
        fits = [(), (fold,), *((min(k, fold), max(k, fold)) for k in others)]
        whole, held_out, *nested = block.linear(np.array([self.risk[f] for f in fits]))
        (imputed,), fitted = self.imputation.means(block, [(fold,)]), family.mean(held_out)
        weight, x = block.weight / size, block.x.rounded(self.precision)
        score, gradient = block.x.sums(
            weight * np.array([block.corrected(imputed) - fitted, family.slope(whole)])
        )
        sums = {("score", fold): score, "gradient": gradient, "mean": weight @ family.mean(whole)}
        sums |= smoothing.sums(block, x, imputed, fitted, size)
        # Fits with no slopes differ only by moving against their held-out labels.
        scored = held_out if any(coef[1:].any() for coef in self.risk.values()) else whole
        sums |= binner.sums(block, imputed, family.mean(scored), scored)
        for k, eta in zip(others, nested, strict=True):
            share = block.weight / (size - self.fold_sizes[k])
            sums["hessian", k] = x.gram(share * family.slope(eta))
        return sums

    def held_out_hessian(self, block: Block) -> Sums:
        weight = block.weight * self.family.slope(block.linear(self.risk[block.fold,]))
        return {block.fold: block.x.gram(weight / self.fold_sizes[block.fold])}


def debias(
    family: Family,
    sample: Sample,
    imputation: Imputation,
    risk: dict[Folds, Array],
    penalty: float | None,
    calibrated: bool,
) -> Debiased:
    """Correct the mean of the β̂⁽ᵏ⁾ by each fold's score, along û⁽ᵏ⁾."""
    labeled, folds = sample.labeled, range(sample.n_folds)
    cross = _CrossFit(family, imputation, risk, sample.fold_sizes, sample.precision)
    imputed, linear = imputation.out_of_fold(sample), np.empty(len(labeled))
    for block in sample.labeled_blocks:
        linear[labeled.fold == block.fold] = block.linear(risk[block.fold,])
    fitted, noise = family.mean(linear), fit_noise(family, labeled, imputed)
    smoothing = fit_smoothing(noise, sample, imputed, fitted) if calibrated else Smoothing(noise)
    binner = ScoreBinner.of(noise, labeled, imputed, fitted, family.bin_edges(linear))

    sums = sample.total(partial(cross.sums, smoothing, binner), "Debiasing")
    scores, meats = [sums["score", k] for k in folds], smoothing.meats(sums, sample.n_folds)
    binned = binner.finish(sums)
    baseline = Baseline(
        outcome=binned.outcome.sum() / binned.weight.sum(),
        variance=sum(meat[0, 0] for meat in meats),
        fitted=sums["mean"],
        gradient=sums["gradient"],
    )
    base = np.mean([risk[k,] for k in folds], axis=0)
    alone = _labeled_only_scores(sample, fitted)

    if not is_exact(penalty, round(sample.size), sample.n_covariates):
        roots = [square_root(sums.pop(("hessian", k))) for k in folds]
        tuning, ridge = Tuning(penalty or 0.0), None
        if penalty is None:
            held_out = sample.total(cross.held_out_hessian, "Tuning the direction")
            tuning = tune_direction(roots, [held_out[k] for k in folds])
            ridge = completing_ridge(len(base), sample.size * (1 - 1 / sample.n_folds))
        labeled_only = [rows.T @ rows for rows in alone]
        split = Split(
            base, roots, scores, meats, labeled_only, tuning.penalty, penalty is None, ridge
        )
        if calibrated and ridge is not None:
            left_out = remainder(family, sample, risk[()], split.dense_estimate(), _LONGEST_STEP)
            for meat in meats:
                meat += np.outer(left_out, left_out) / sample.n_folds
        return Debiased(Penalized([split]), tuning, imputed, noise, baseline, binned)

    hessians = [sums.pop(("hessian", k)) for k in folds]
    hessian = sum(hessians[1:], hessians[0]) / sample.n_folds
    exact, bread = _apply_inverses(sample, base, hessians, scores, meats, alone)
    if calibrated:
        bias = bread @ remainder(family, sample, risk[()], exact.coef)
        exact.covariance[...] += np.outer(bias, bias)
    return Debiased(exact, Tuning(0.0), imputed, noise, baseline, binned, bread, hessian)


def _labeled_only_scores(sample: Sample, fitted: Array) -> list[Array]:
    """By fold, rows whose squares add up to n times the meat of a fit to n random labels."""
    labeled = sample.labeled
    stands_for = (1 / labeled.label_prob) / np.sum(1 / labeled.label_prob)
    residual = labeled.weight * (labeled.y - fitted) * np.sqrt(stands_for)
    scores = labeled.w[:, : sample.n_covariates] * residual[:, None]
    folds = (labeled.fold == k for k in range(sample.n_folds))
    return [labeled[rows].by_cluster(scores[rows]) for rows in folds]


def _apply_inverses(
    sample: Sample,
    base: Array,
    hessians: list[Array],
    scores: list[Array],
    meats: list[Array],
    alone: list[Array],
) -> tuple[Exact, Array]:
    """Apply û⁽ᵏ⁾ = H⁽ᵏ⁾⁻¹x to every x at once. It empties the lists, to save memory."""

    def one_fold(parts: tuple[int, Array, Array]) -> tuple[Array, ...]:
        k, hessian, meat = parts
        keep, inverse = _inverse(hessian, known_regular=sample.precision is np.float32)
        rounded: Array = inverse.astype(sample.precision, copy=False)
        sandwich = rounded @ meat.astype(rounded.dtype, copy=False) @ rounded
        return (
            inverse,
            sandwich,
            inverse @ meat[0],
            alone[k] @ inverse,
            keep,
            null_vectors(hessian, keep),
        )

    coef, with_baseline, steered, nulls = base.copy(), np.zeros_like(base), [], []
    covariance, bread = np.zeros((2, len(base), len(base)))
    work = ((k, hessians.pop(0), meats.pop(0)) for k in range(sample.n_folds))
    results = map_in_threads(one_fold, work, worthwhile=len(base) > 100)
    for k, (inverse, sandwich, shared, rows, keep, null) in enumerate(results):
        if null.size:
            _check_stranded(sample, k, keep, null)
        coef += inverse @ scores[k]
        covariance += sandwich
        with_baseline += shared
        bread += inverse
        steered.append(rows)
        nulls.append(null)
    rows = np.concatenate(steered)
    covariance = (covariance + covariance.T) / 2
    exact = Exact(coef, covariance, rows.T @ rows, np.hstack(nulls), with_baseline)
    return exact, bread / sample.n_folds


def _inverse(hessian: Array, known_regular: bool) -> tuple[Array, Array]:
    """The columns that H⁽ᵏ⁾ informs, and its inverse, with zeros for the others."""
    keep = np.ones(len(hessian), dtype=bool) if known_regular else independent_columns(hessian)
    if keep.all():
        return keep, invert(hessian)
    inverse = np.zeros_like(hessian)
    inverse[np.ix_(keep, keep)] = invert(hessian[np.ix_(keep, keep)])
    return keep, inverse


def _check_stranded(sample: Sample, fold: int, keep: Array, null: Array) -> None:
    rows = sample.total(partial(_stranded_rows, null), "Checking the folds")[fold]
    if (rows > _STRANDED_ROWS).any():
        raise ConfoundedFoldError(int(np.flatnonzero(~keep)[np.argmax(rows > _STRANDED_ROWS)]))


def _stranded_rows(null: Array, block: Block) -> Sums:
    return {block.fold: (np.abs(block.x.times(null.T)) > 1e-3).sum(axis=1)}
