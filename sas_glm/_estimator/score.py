"""The cross-fitted score, and the Hessian along which it is turned into a correction.

Row i of fold k has the residual Ỹᵢ − g(β̂⁽ᵏ⁾ᵀXᵢ), where Ỹᵢ = m⁽ᵏ⁾ᵢ + Rᵢ(Yᵢ − m⁽ᵏ⁾ᵢ)/πᵢ and Rᵢ marks
a labeled row. With π = n/N this is the paper's rᵢ/ρ on labeled rows and dᵢ elsewhere. A fold's
score is its sum of X times the residual, over N.
"""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Sums
from .._base.matrix import Matrix
from .._base.rows import Block, Folds, Sample
from .._families.family import Family
from .imputing.imputation import Imputation

_ABOUT_EQUAL = 0.25
"""Folds within this share of the mean size are averaged alike, as in the paper. That adds
under 1% to the variance."""


@dataclass(frozen=True)
class HeldOut:
    """For some rows, m⁽ᵏ⁾, β̂⁽ᵏ⁾ᵀX and g of that, each from the fits without the row's fold."""

    imputed: Array
    linear: Array
    fitted: Array


@dataclass(frozen=True)
class CrossFit:
    """The imputations and the risk lassos without one or two folds. `fold_sizes` are the N_k."""

    family: Family
    imputation: Imputation
    risk: dict[Folds, Array]
    fold_sizes: Array

    def held_out(self, block: Block) -> HeldOut:
        (imputed,) = self.imputation.means(block, [(block.fold,)])
        linear = block.linear(self.risk[block.fold,])
        return HeldOut(imputed, linear, self.family.mean(linear))

    def on_labels(self, sample: Sample) -> HeldOut:
        parts = [self.held_out(block) for block in sample.labeled_blocks]
        return HeldOut(**{k: sample.in_order([vars(p)[k] for p in parts]) for k in vars(parts[0])})

    def hessians(self, block: Block, x: Matrix) -> Sums:
        """The block's share of H⁽ᵏ⁾ for each other fold k, at the fit without both folds."""
        others = [k for k in range(len(self.fold_sizes)) if k != block.fold]
        nested = np.array([self.risk[min(k, block.fold), max(k, block.fold)] for k in others])
        sums: Sums = {}
        for k, linear in zip(others, block.linear(nested), strict=True):
            share = block.weight / (self.fold_sizes.sum() - self.fold_sizes[k])
            sums["hessian", k] = x.gram(share * self.family.slope(linear))
        return sums

    def own_hessian(self, block: Block) -> Sums:
        """The block's share of its own fold's Hessian, on which a direction is judged."""
        weight = block.weight * self.family.slope(block.linear(self.risk[block.fold,]))
        return {block.fold: block.x.gram(weight / self.fold_sizes[block.fold])}

    def average(self) -> Array:
        """The average of the β̂⁽ᵏ⁾. Fold k's score undoes N_k/N of β̂⁽ᵏ⁾'s error."""
        sizes = self.fold_sizes
        equal = np.abs(sizes / sizes.mean() - 1).max() <= _ABOUT_EQUAL
        coefs = [self.risk[k,] for k in range(len(sizes))]
        return np.average(coefs, axis=0, weights=None if equal else sizes)
