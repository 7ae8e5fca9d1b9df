"""What a fit reports beside its coefficients, gathered in the pass that debiases them."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rows import Block, Labeled, Sample
from .._families.noise import Noise, fit_noise
from .._measures.beyond_offset import allow_for_offset
from .._measures.bins import ScoreBinner, ScoreSums
from .._measures.subsets import Scored, finish_subsets, subset_sums
from .inference import Baseline
from .score import CrossFit, HeldOut
from .step import Step
from .variance import common_columns


@dataclass(frozen=True)
class ByProducts:
    """The sums behind the accuracy, on all rows and in each subgroup, and behind averages.

    With no `binners`, the accuracy is not measured.
    """

    cross: CrossFit
    binners: list[ScoreBinner]

    @staticmethod
    def of(sample: Sample, cross: CrossFit, labels: HeldOut) -> "ByProducts":
        noise = fit_noise(cross.family, sample.labeled, labels.imputed)
        edges = cross.family.bin_edges(labels.linear)
        binner = ScoreBinner.of(noise, sample.labeled, labels.imputed, labels.fitted, edges)
        return ByProducts(cross, [binner] * (1 + sample.n_subgroups))

    def __call__(self, block: Block, held_out: HeldOut) -> Sums:
        family, linear = self.cross.family, block.linear(self.cross.risk[()])
        sums: Sums = {
            "outcome": block.weight @ block.corrected(held_out.imputed),
            "fitted": block.weight @ family.mean(linear),
            "gradient": block.x.sums(block.weight * family.slope(linear)),
        }
        if self.binners:
            sums |= subset_sums(self.binners, block, self._scored(block, held_out))
        return sums

    def accuracy(self, sample: Sample, sums: Sums) -> list[ScoreSums]:
        found = finish_subsets(self.binners, sums)
        return allow_for_offset(sample, self._scored, self.binners, found)

    def _scored(self, block: Block, held_out: HeldOut | None = None) -> Scored:
        held_out = held_out or self.cross.held_out(block)
        linear = held_out.linear
        # Fits with no slopes differ only by moving against their held-out labels.
        if not any(coef[1:].any() for coef in self.cross.risk.values()):
            linear = block.linear(self.cross.risk[()])
        return Scored(held_out.imputed, self.cross.family.mean(linear), linear)


def baseline(sample: Sample, step: Step, sums: Sums) -> Baseline:
    means = {name: sums[name] / sample.size for name in ("outcome", "fitted", "gradient")}
    return Baseline(variance=sum(fold.meat[0, 0] for fold in step.folds), **means)


@dataclass(frozen=True)
class Labeling:
    """What the labeled rows say of the variance that more labels would reduce.

    Attributes:
        correlation: Of the imputation's errors within a cluster.
        effective: How many labels carry a typical coefficient's part of that variance. Its
            estimate errs by about one over the root of this.
    """

    correlation: float
    effective: float


def describe_labeling(noise: Noise, sample: Sample, imputed: Array) -> Labeling:
    labeled = sample.labeled
    errors = labeled.share * (labeled.y - imputed)
    sizes = labeled.share * np.sqrt(noise(imputed))
    correlation = correlation_in_clusters(labeled, errors[:, None], sizes)
    terms = labeled.w[:, : sample.n_covariates] * errors[:, None]
    return Labeling(correlation, effective_for_each(sample, terms))


def correlation_in_clusters(labeled: Labeled, errors: Array, sizes: Array) -> float:
    """`Labeling.correlation`, from each row's errors, (rows, entries), and their size, (rows,)."""
    if_identical = _over_pairs(labeled, sizes[:, None])
    if if_identical > 0:
        return float(np.clip(_over_pairs(labeled, errors) / if_identical, 0, 1))
    return 0.0


def _over_pairs(labeled: Labeled, values: Array) -> float:
    """The sum of products over the pairs of rows that share a cluster, and over the columns."""
    return float(np.sum(labeled.by_cluster(values) ** 2) - np.sum(values**2))


def effective_for_each(sample: Sample, errors: Array) -> float:
    """`Labeling.effective`, from each labeled row's error in each entry of the score."""
    squares = sample.labeled.by_cluster(errors[:, common_columns(sample)]) ** 2
    effective = squares.sum(axis=0) ** 2 / np.maximum(np.sum(squares**2, axis=0), 1e-300)
    return float(np.median(effective))
