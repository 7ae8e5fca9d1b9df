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
from .._families.family import Family
from .._inference.label_errors import LabelErrors
from .._inference.variance import CALIBRATED

BANDS = 100
"""Dependence within clusters is summed over this many bands of bins."""
BY_BIN = "weight", "outcome", "score", "linear", "squares", "excess"
"""The fields of `ScoreSums` that are sums over each bin's rows."""


@dataclass(frozen=True)
class ScoreSums:
    """Sums over rows, most with one entry for each bin. w is the sampling weight.

    Attributes:
        edges: The bins' lower ends. The outermost bins are open.
        weight, outcome, score, linear: The sums of w times 1, Ỹ, the score and its link.
        squares: The sums of w² times 1, Ỹ and Ỹ²; (3, bins).
        excess: The sums of w² times `LabelErrors.excess`.
        losses: Of w(1, Ỹ, the score's deviance, a constant's deviance), their sums and
            then their clusters' sums of squares; (5, 4). None for a binary outcome.
        constant: That constant.
        band, dependence: Each bin's band, and the products of w(1, Ỹ) over pairs of rows
            in one cluster; (2·BANDS, 2·BANDS). None without clusters. Pairs within one band
            are mostly counted in `squares` instead.
        beyond_offset: With an offset, the calibration slope and R², each with its standard
            error; (2, 2). The bins cannot give them.
        missed: With s the standard error from a missed case on each row, the sums of w times s²,
            s² with the sign by which it would move Ỹ, and s; (3, bins). The signs are zero if the
            charts had equal chances. None if no case can be missed.
        labels: How many labeled rows are not cases, and how many are. None unless the outcome
            is binary, and in files before version 5.
        instability: For a fitted model, the error that its fits to different folds give its
            calibration slope, beyond that of their labels.
        unequal: As in `LabelErrors`.
        by_model: For a fitted risk, the sum of w in each bin when the fit to all the folds scores
            the rows.
    """

    edges: Array
    weight: Array
    outcome: Array
    score: Array
    linear: Array
    squares: Array
    excess: Array
    constant: float
    losses: Array | None = None
    band: Array | None = None
    dependence: Array | None = None
    beyond_offset: Array | None = None
    missed: Array | None = None
    cov_type: str = CALIBRATED
    labels: Array | None = None
    instability: float = 0.0
    unequal: float = 1.0
    by_model: Array | None = None


@dataclass(frozen=True)
class ScoreBinner:
    """Gathers `ScoreSums` block by block.

    `leftover` is the mean deviance of the labels from their imputations.
    """

    errors: LabelErrors
    edges: Array
    band: Array
    constant: float
    leftover: float
    instability: float = 0.0

    @staticmethod
    def of(
        errors: LabelErrors, labeled: Labeled, imputed: Array, score: Array, edges: Array
    ) -> "ScoreBinner":
        """`imputed` and `score` are those of the labeled rows."""
        return ScoreBinner(
            errors=errors,
            edges=edges,
            band=_bands(edges, score),
            constant=float(labeled.share @ labeled.y),
            leftover=float(labeled.share @ errors.noise.family.deviance(labeled.y, imputed)),
        )

    @property
    def family(self) -> Family:
        return self.errors.noise.family

    def sums(self, block: Block, imputed: Array, score: Array, linear: Array) -> Sums:
        place = np.maximum(np.searchsorted(self.edges, score, side="right") - 1, 0)
        w, outcome = block.weight, block.corrected(imputed)

        def by_bin(values: Array) -> Array:
            return np.bincount(place, w * values, len(self.edges))

        sums: Sums = {
            "weight": by_bin(np.ones(len(block))),
            "outcome": by_bin(outcome),
            "score": by_bin(score),
            "linear": by_bin(linear),
            "squares": np.array([by_bin(w * outcome**power) for power in range(3)]),
            "excess": by_bin(w * self.errors.excess(block, imputed)),
        }
        if not self.family.binary:
            losses = (self.loss(block, imputed, guess) for guess in (score, self.constant))
            rows = Matrix(np.column_stack([np.ones(len(block)), outcome, *losses]))
            sums["losses"], sums["loss squares"] = rows.sums(w), squares(block, rows, w)
        elif block.y is not None:
            sums["labels"] = np.array([np.sum(block.y < 1), np.sum(block.y > 0)], float)
        if self.errors.may_miss:
            se = self.errors.missed_case(block)
            sign = self.errors.unequal * (1 - 2 * np.clip(imputed, 0, 1))
            sums["missed"] = np.array([by_bin(se**2), by_bin(se**2 * sign), by_bin(se)])
        if block.cluster is not None:
            rows = self._by_band(self.band[place], outcome)
            sums["bands"], sums["bands apart"] = squares(block, rows, w), rows.gram(w**2)
        return sums

    def finish(self, sums: Sums) -> ScoreSums:
        by_bin = {name: sums[name] for name in BY_BIN}
        losses, band, dependence = None, None, None
        if "losses" in sums:
            losses = np.vstack([sums["losses"], sums["loss squares"].total()])
        if "bands" in sums:
            # A cluster's square, less its rows' own squares, leaves the products of its pairs.
            band, dependence = self.band, (sums["bands"].total() - sums["bands apart"])[1:, 1:]
            by_bin["squares"], dependence = _move_pairs_into_bins(
                by_bin["squares"], band, dependence
            )
        return ScoreSums(
            edges=self.edges,
            **by_bin,
            constant=self.constant,
            losses=losses,
            band=band,
            dependence=dependence,
            missed=sums.get("missed"),
            cov_type=self.errors.cov_type,
            labels=sums.get("labels", np.zeros(2) if self.family.binary else None),
            instability=self.instability,
            unequal=self.errors.unequal,
            by_model=sums.get("by model"),
        )

    def loss(self, block: Block, imputed: Array, guess: Array | float) -> Array:
        """As Ỹ, for the deviance of Y from `guess`."""
        deviance, guess = self.family.deviance, np.asarray(guess)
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


def _bands(edges: Array, score: Array) -> Array:
    """Each bin's band: one of its own if they are few, or else a percentile of these scores."""
    if len(edges) <= BANDS:
        return np.arange(len(edges))
    cuts = np.quantile(score, np.arange(1, BANDS) / BANDS)
    below, up_to = (np.searchsorted(cuts, edges, side) for side in ("left", "right"))
    # A score that fills several percentiles leaves the last to the rarer scores above it.
    return np.where(up_to - below > 1, up_to - 1, up_to)


def _move_pairs_into_bins(squares: Array, band: Array, dependence: Array) -> tuple[Array, Array]:
    """`squares` and `dependence`, with the pairs that lie within one band moved to the first.

    A measure that treats a whole band alike keeps its variance. One that picks out a small
    part of the band, such as a high threshold, now has that part's share of the pairs.
    """
    of_one, of_outcome = np.arange(BANDS), np.arange(BANDS, 2 * BANDS)
    # Where each band has its products of 1 with 1, of 1 with Ỹ, and of Ỹ with Ỹ.
    within_band = [of_one, of_one, of_outcome], [of_one, of_outcome, of_outcome]
    singles = _by_band(band, squares)
    mean = singles[1] / np.maximum(singles[0], 1e-300)

    # Around the band's mean, the first sum is about its number of rows and the last about their
    # noise. Pairs multiply each by a design effect of its own, and the middle sum by their mean.
    own, pairs = (_around(sums, mean)[::2] for sums in (singles, dependence[within_band]))
    varies = own > 1e-12 * singles[::2]
    of_count, of_noise = 1 + np.maximum(pairs, 0) / np.where(varies, own, np.inf)
    effects = np.array([of_count, np.sqrt(of_count * of_noise), of_noise])
    inflated = _around(effects[:, band] * _around(squares, mean[band]), -mean[band])

    rest = dependence.copy()
    rest[within_band] -= _by_band(band, inflated - squares)
    rest[of_outcome, of_one] = rest[of_one, of_outcome]
    return inflated, rest


def _by_band(band: Array, by_bin: Array) -> Array:
    return np.array([np.bincount(band, row, BANDS) for row in by_bin])


def _around(sums: Array, centre: Array) -> Array:
    """From sums of 1, Ỹ and Ỹ² to those of 1, Ỹ − centre and its square."""
    ones, first, second = sums
    return np.array([ones, first - centre * ones, second - centre * (2 * first - centre * ones)])
