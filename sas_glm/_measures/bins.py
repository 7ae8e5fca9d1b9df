"""Sums by fine bins of a score, from which all its measures of accuracy follow.

Ỹ = m + R(Y − m)/π has the mean of Y. So the mean of Ỹ times any function of a score that
did not see the row's label estimates the same mean of Y, and it uses every row.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse as sp

from .._base.arrays import Array, Sums
from .._base.clusters import squares
from .._base.matrix import Matrix
from .._base.rows import Block, Labeled
from .._families.noise import Noise

BANDS = 100
"""Dependence within clusters is summed over this many bands of bins."""
BY_BIN = "weight", "outcome", "score", "linear", "squares", "shortfall"
"""The fields of `ScoreSums` that are sums over each bin's rows."""


@dataclass(frozen=True)
class ScoreSums:
    """Each array but the last two has one entry for each bin, and w is the sampling weight.

    Attributes:
        edges: The bins' lower ends. The outermost bins are open.
        weight, outcome, score, linear: The sums of w times 1, Ỹ, the score and its link.
        squares: The sums of w² times 1, Ỹ and Ỹ²; (3, bins).
        shortfall: The variance due to labeling that `Noise` expects, less that observed.
        one_error: What one labeled row adds to that variance if Y − m is one.
        losses: Of w(1, Ỹ, the score's deviance, a constant's deviance), their sums and
            then their clusters' sums of squares; (5, 4). None for a binary outcome.
        constant: That constant.
        band, dependence: Each bin's band, and the products of w(1, Ỹ) over pairs of rows
            in one cluster; (2·BANDS, 2·BANDS). None without clusters.
    """

    edges: Array
    weight: Array
    outcome: Array
    score: Array
    linear: Array
    squares: Array
    shortfall: Array
    one_error: float
    constant: float
    losses: Array | None = None
    band: Array | None = None
    dependence: Array | None = None


@dataclass(frozen=True)
class ScoreBinner:
    """Gathers `ScoreSums` block by block.

    Attributes:
        leftover: The mean deviance of the labels from their imputations.
    """

    noise: Noise
    edges: Array
    band: Array
    constant: float
    leftover: float
    one_error: float

    @staticmethod
    def of(
        noise: Noise, labeled: Labeled, imputed: Array, score: Array, edges: Array
    ) -> "ScoreBinner":
        """`imputed` and `score` are those of the labeled rows."""
        cuts = np.quantile(score, np.arange(1, BANDS) / BANDS)
        leftover = labeled.share @ noise.family.deviance(labeled.y, imputed)
        band = np.searchsorted(cuts, edges, side="right")
        error = labeled.share @ (
            (labeled.weight / labeled.label_prob) ** 2 * (1 - labeled.label_prob)
        )
        return ScoreBinner(
            noise, edges, band, *map(float, (labeled.share @ labeled.y, leftover, error))
        )

    def sums(self, block: Block, imputed: Array, score: Array, linear: Array) -> Sums:
        place = np.maximum(np.searchsorted(self.edges, score, side="right") - 1, 0)
        w, outcome = block.weight, block.corrected(imputed)
        observed = 0 if block.y is None else (block.y - imputed) ** 2 / block.label_prob

        def by_bin(values: Array) -> Array:
            return np.bincount(place, w * values, len(self.edges))

        sums: Sums = {
            "weight": by_bin(np.ones(len(block))),
            "outcome": by_bin(outcome),
            "score": by_bin(score),
            "linear": by_bin(linear),
            "squares": np.array([by_bin(w * outcome**power) for power in range(3)]),
            "shortfall": by_bin(w * (1 / block.label_prob - 1) * (self.noise(imputed) - observed)),
        }
        if not self.noise.family.binary:
            losses = (self._loss(block, imputed, guess) for guess in (score, self.constant))
            rows = Matrix(np.column_stack([np.ones(len(block)), outcome, *losses]))
            sums["losses"], sums["loss squares"] = rows.sums(w), squares(block, rows, w)
        if block.cluster is not None:
            rows = self._by_band(self.band[place], outcome)
            sums["bands"], sums["bands apart"] = squares(block, rows, w), rows.gram(w**2)
        return sums

    def finish(self, sums: Sums) -> ScoreSums:
        losses, band, dependence = None, None, None
        if "losses" in sums:
            losses = np.vstack([sums["losses"], sums["loss squares"].total()])
        if "bands" in sums:
            # A cluster's square, less its rows' own squares, leaves the products of its pairs.
            band, dependence = self.band, (sums["bands"].total() - sums["bands apart"])[1:, 1:]
        return ScoreSums(
            edges=self.edges,
            **{name: sums[name] for name in BY_BIN},
            one_error=self.one_error,
            constant=self.constant,
            losses=losses,
            band=band,
            dependence=dependence,
        )

    def _loss(self, block: Block, imputed: Array, guess: Array | float) -> Array:
        """As Ỹ, for the deviance of Y from `guess`."""
        deviance, guess = self.noise.family.deviance, np.asarray(guess)
        expected = deviance(imputed, guess) + self.leftover
        if block.y is None:
            return expected
        return expected + (deviance(block.y, guess) - expected) / block.label_prob

    @staticmethod
    def _by_band(band: Array, outcome: Array) -> Matrix:
        """Columns of 1 and of Ỹ for each band, after the intercept that a `Matrix` has."""
        rows, ones, width = np.arange(len(band)), np.ones(len(band)), 1 + 2 * BANDS
        places = np.r_[rows, rows], 1 + np.r_[band, BANDS + band]
        values = sp.csr_array((np.r_[ones, outcome], places), shape=(len(band), width))
        return Matrix(ones[:, None], values, np.zeros(1, int), np.zeros(width))
