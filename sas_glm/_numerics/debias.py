"""Step 3: the cross-fitted correction, and its variance.

Row i of fold k has the residual Rᵢ(Yᵢ − m⁽ᵏ⁾ᵢ)/πᵢ + m⁽ᵏ⁾ᵢ − g(β̂⁽ᵏ⁾ᵀXᵢ), where Rᵢ marks
a labeled row. With π = n/N this is the paper's rᵢ/ρ on labeled rows and dᵢ elsewhere.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._errors import SASError
from .calibration import Smoothing, fit_smoothing, remainder
from .direction import ROWS_PER_COLUMN, tune_direction
from .families import Family
from .imputation import Folds, Imputation
from .inference import Exact, Inference, Penalized, Split
from .lasso import Tuning
from .rank import independent_columns, null_vectors, square_root
from .rows import Array, Block, Sample, Sums, add_up, weighted_gram

_STRANDED_ROWS = 10
"""The most rows that may have a column to themselves within one fold."""


class ConfoundedFoldError(SASError):
    """A column varies only inside one fold, on too many rows to overlook."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


@dataclass(frozen=True)
class Debiased:
    """The inference, and what later steps reuse.

    Attributes:
        imputed: m⁽ᵏ⁾ on the labeled rows, each from the fit without its fold.
        bread: The mean of the inverses of H⁽ᵏ⁾, or None if λ_u > 0.
    """

    inference: Inference
    tuning: Tuning
    imputed: Array
    bread: Array | None


@dataclass(frozen=True)
class _CrossFit:
    """The fits without one or two folds, as a function of a block."""

    family: Family
    imputation: Imputation
    risk: dict[Folds, Array]
    fold_sizes: Array
    label_share: float
    precision: type

    def means(self, block: Block) -> tuple[Array, Array]:
        """m⁽ᵏ⁾ and g(β̂⁽ᵏ⁾ᵀX) on rows of fold k."""
        folds = (block.fold,)
        fitted = self.family.mean(block.x @ self.risk[folds])
        return self.imputation.models[folds](block.w), fitted

    def sums(self, smoothing: Smoothing, block: Block, y: Array | None = None) -> Sums:
        """The block's share of its fold's score and meat, and of the other H⁽ᵏ⁾."""
        x, size = block.x, self.fold_sizes.sum()
        prob = self.label_share if block.label_prob is None else block.label_prob
        imputed, fitted = self.means(block)
        residual = imputed - fitted + (0 if y is None else (y - imputed) / prob)
        square = smoothing.square(self.family, residual, imputed, fitted, prob)
        rounded: Array = x.astype(self.precision, copy=False)
        sums: Sums = {
            ("score", block.fold): residual @ x / size,
            ("meat", block.fold): weighted_gram(rounded, square / size**2),
        }
        others = [k for k in range(len(self.fold_sizes)) if k != block.fold]
        nested = np.array([self.risk[min(k, block.fold), max(k, block.fold)] for k in others])
        for k, slope in zip(others, self.family.slope(nested @ x.T), strict=True):
            sums["hessian", k] = weighted_gram(rounded, slope / (size - self.fold_sizes[k]))
        return sums

    def held_out_hessian(self, block: Block) -> Sums:
        weight = self.family.slope(block.x @ self.risk[block.fold,])
        return {block.fold: weighted_gram(block.x, weight / self.fold_sizes[block.fold])}


def is_exact(penalty: float | None, rows: int, columns: int) -> bool:
    """Whether the direction is the exact inverse. A penalty of None is "auto"."""
    return rows >= ROWS_PER_COLUMN * columns if penalty is None else penalty == 0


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
    cross = _CrossFit(
        family, imputation, risk, sample.fold_sizes, len(labeled.y) / sample.size, sample.precision
    )
    imputed, fitted = np.empty((2, len(labeled.y)))
    for k in folds:
        imputed[labeled.fold == k], fitted[labeled.fold == k] = cross.means(
            sample.labeled_blocks[k]
        )
    smoothing = Smoothing()
    if calibrated:
        residual = imputed - fitted + (labeled.y - imputed) / sample.label_prob
        smoothing = fit_smoothing(family, sample, imputed, residual)
    sums = add_up(
        (
            cross.sums(smoothing, sample.labeled_blocks[k], labeled.y[labeled.fold == k])
            for k in folds
        ),
        into=sample.unlabeled.total(partial(cross.sums, smoothing), "Debiasing"),
    )
    base = np.mean([risk[k,] for k in folds], axis=0)
    alone = (labeled.y - fitted) ** 2 * labeled.weight / labeled.weight.sum()

    if not is_exact(penalty, sample.size, sample.n_covariates):
        roots = [square_root(sums.pop(("hessian", k))) for k in folds]
        if penalty is None:
            held_out = sample.total(cross.held_out_hessian, "Tuning the direction")
            tuning = tune_direction(roots, [held_out[k] for k in folds])
        else:
            tuning = Tuning(penalty)
        split = Split(
            base,
            roots,
            scores=[sums["score", k] for k in folds],
            meats=[sums["meat", k] for k in folds],
            labeled_only=[
                weighted_gram(sample.labeled_blocks[k].x, alone[labeled.fold == k]) for k in folds
            ],
            penalty=tuning.penalty,
            adapt=penalty is None,
        )
        return Debiased(Penalized([split]), tuning, imputed, None)

    exact, bread = _invert(sample, sums, base, alone)
    if calibrated:
        bias = bread @ remainder(family, sample, risk[()], exact.coef)
        exact.covariance[...] += np.outer(bias, bias)
    return Debiased(exact, Tuning(0.0), imputed, bread)


def _invert(sample: Sample, sums: Sums, base: Array, alone: Array) -> tuple[Exact, Array]:
    """Apply û⁽ᵏ⁾ = H⁽ᵏ⁾⁻¹x to every x at once, using up `sums` to save memory."""
    coef, nulls = base.copy(), []
    covariance, labeled_only, bread = (np.zeros((len(base), len(base))) for _ in range(3))
    for k in range(sample.n_folds):
        inverse, null = _inverse(sample, sums.pop(("hessian", k)), k)
        coef += inverse @ sums["score", k]
        rounded = inverse.astype(sample.precision, copy=False)
        covariance += rounded @ sums.pop(("meat", k)).astype(rounded.dtype, copy=False) @ rounded
        steered = sample.labeled_blocks[k].x @ inverse
        labeled_only += weighted_gram(steered, alone[sample.labeled.fold == k])
        bread += inverse / sample.n_folds
        nulls.append(null)
    return Exact(coef, (covariance + covariance.T) / 2, labeled_only, np.hstack(nulls)), bread


def _inverse(sample: Sample, hessian: Array, fold: int) -> tuple[Array, Array]:
    """H⁽ᵏ⁾⁻¹ and H⁽ᵏ⁾'s null vectors. A column that only fold k informs gets zeros."""
    known_regular = sample.precision is np.float32
    keep = np.ones(len(hessian), dtype=bool) if known_regular else independent_columns(hessian)
    null = null_vectors(hessian, keep)
    if keep.all():
        return np.linalg.inv(hessian), null
    # For an indicator z, (Σz)²/Σz² counts the rows on which it is set.
    moments = sample.fold_gram(fold) @ null
    stranded = moments[0] ** 2 > _STRANDED_ROWS * (null * moments).sum(axis=0) + 1e-6
    if stranded.any():
        raise ConfoundedFoldError(int(np.flatnonzero(~keep)[stranded.argmax()]))
    inverse = np.zeros_like(hessian)
    inverse[np.ix_(keep, keep)] = np.linalg.inv(hessian[np.ix_(keep, keep)])
    return inverse, null
