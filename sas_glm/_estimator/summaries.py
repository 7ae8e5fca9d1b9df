"""What a fit reports beside its coefficients, gathered in the pass that debiases them."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, Sums
from .._base.clusters import squares
from .._base.matrix import Matrix
from .._base.rows import Block, Labeled, Sample
from .._inference.label_errors import LabelErrors
from .._inference.sampling import common_columns, effective_number
from .._inference.variance import CALIBRATED, PAPER, measure_variance
from .._measures.beyond_offset import allow_for_offset
from .._measures.bins import ScoreBinner, ScoreSums
from .._measures.subsets import Scored, finish_subsets, labeled_subsets, subset_sums
from .inference import MeanOutcome
from .score import CrossFit, HeldOut


@dataclass(frozen=True)
class MeanAndAccuracy:
    """The sums behind averages, and behind the accuracy on all rows and in each subgroup.

    With no `binners`, the accuracy is not measured.
    """

    cross: CrossFit
    errors: LabelErrors
    binners: list[ScoreBinner]

    @staticmethod
    def of(
        sample: Sample, cross: CrossFit, errors: LabelErrors, labels: HeldOut, with_accuracy: bool
    ) -> "MeanAndAccuracy":
        if not with_accuracy:
            return MeanAndAccuracy(cross, errors, [])
        # The paper has no measures of accuracy, so a fit that follows it gets calibrated ones.
        labeled, is_paper = sample.labeled, errors.cov_type == PAPER
        own = replace(errors, cov_type=CALIBRATED) if is_paper else errors
        edges = cross.family.bin_edges(labels.linear)
        binner = ScoreBinner.of(own, labeled, labels.imputed, labels.fitted, edges)
        binners = [
            replace(binner, instability=0.0 if is_paper else _instability(cross, rows))
            for rows in labeled_subsets(sample)
        ]
        return MeanAndAccuracy(cross, errors, binners)

    def sums(self, block: Block, held_out: HeldOut) -> Sums:
        family, linear = self.cross.family, block.linear(self.cross.risk[()])
        weight, outcome = block.weight, block.corrected(held_out.imputed)
        sums: Sums = {
            "outcome": weight @ outcome,
            "fitted": weight @ family.mean(linear),
            "gradient": block.x.sums(weight * family.slope(linear)),
            "observed": squares(
                block, Matrix.ones(len(block)), weight * (outcome - held_out.fitted)
            ),
            "excess": weight**2 @ self.errors.excess(block, held_out.imputed),
            "one case": weight @ self.errors.missed_case(block) ** 2,
        }
        if self.binners:
            sums |= subset_sums(self.binners, block, self._scored(block, held_out))
        return sums

    def mean_outcome(self, sample: Sample, sums: Sums, in_score: float) -> MeanOutcome:
        """`in_score` is the mean outcome's variance as the score's first entry.

        A prevalence has instead the variance that `evaluate` gives it, less the covariates' part,
        because both then get Wilson's interval.
        """
        size = sample.size
        means = {name: sums[name] / size for name in ("outcome", "fitted", "gradient")}
        if not (self.cross.family.binary and in_score > 0):
            return MeanOutcome(variance=in_score, **means)
        parts = sums["observed"].total()[0, 0], sums["excess"], sums["one case"] / size
        variance = float(measure_variance(self.errors.cov_type, *parts)) / size**2
        return MeanOutcome(variance=variance, rescale=np.sqrt(variance / in_score), **means)

    def accuracy(self, sample: Sample, sums: Sums) -> list[ScoreSums]:
        found = finish_subsets(self.binners, sums)
        return found and allow_for_offset(sample, self._scored, self.binners, found)

    def _scored(self, block: Block, held_out: HeldOut | None = None) -> Scored:
        held_out = held_out or self.cross.held_out(block)
        family, linear = self.cross.family, held_out.linear
        whole = block.linear(self.cross.risk[()])
        # Fits with no slopes differ only by moving against their held-out labels.
        if not any(coef[1:].any() for coef in self.cross.risk.values()):
            linear = whole
        by_model = family.mean(whole) if family.binary else None
        return Scored(held_out.imputed, family.mean(linear), linear, by_model)


def _instability(cross: CrossFit, rows: Labeled) -> float:
    """The second-order error of a calibration slope, which is at most one.

    It has two causes, and V is the jackknife's covariance of β̂. Each row is scored by a fit that
    moves against its fold's labels, which adds the variance 2 tr(HVHV) over the score's, squared.
    And the slope divides by the score's size. If that has the relative variance σ², the slope's
    mean squared error is σ² + 9σ⁴, of which its sandwich expects only σ² + 3σ⁴.
    """
    count, risk = len(cross.fold_sizes), cross.risk[()]
    x, coefs = rows.w[:, : len(risk)], np.array([cross.risk[k,] for k in range(count)])
    if len(rows) < 2:
        return 1.0
    linear = x @ risk
    weight = rows.share * cross.family.slope(linear + rows.offset)
    score = linear - np.average(linear, weights=weight)
    spread, free = weight @ score**2, count - 1
    moves = (coefs - coefs.mean(axis=0)) @ x.T * np.sqrt(free / count)
    products = (moves * weight) @ moves.T
    along_score = np.sum((moves @ (weight * score)) ** 2) / max(spread, 1e-300)
    # A few folds overstate the square of a variance. These are the unbiased estimates.
    trace = (np.sum(products**2) - products.trace() ** 2 / free) * free**2 / (free - 1) / (free + 2)
    error = np.sqrt(2 * max(trace, 0) + 6 * along_score**2 * free / (free + 2))
    return float(error / max(spread, error, 1e-300))


@dataclass(frozen=True)
class PlanningInputs:
    """What the labeled rows say of the variance that more labels would reduce.

    Attributes:
        correlation: Of the imputation's errors within a cluster.
        effective: How many labels carry a typical coefficient's part of that variance. Its
            estimate errs by about one over the root of this.
    """

    correlation: float
    effective: float


def planning_inputs(
    sample: Sample, errors: Array, residuals: Array | None = None, sizes: Array | None = None
) -> PlanningInputs:
    """From each labeled row's w(ψ − φ)/π.

    If only the outcome is imputed, the correlation is of its `residuals`, of the expected `sizes`.
    """
    labeled, errors = sample.labeled, errors[:, common_columns(sample)]
    if residuals is None or sizes is None:
        residuals, sizes = errors, np.linalg.norm(errors, axis=1)
    if_identical, correlation = _over_pairs(labeled, sizes[:, None]), 0.0
    if if_identical > 0:
        correlation = float(np.clip(_over_pairs(labeled, residuals) / if_identical, 0, 1))
    effective = effective_number(labeled.by_cluster(errors) ** 2)  # Zero where there are no errors.
    typical = float(np.median(effective[effective > 0])) if effective.any() else 0.0
    return PlanningInputs(correlation, typical)


def _over_pairs(labeled: Labeled, values: Array) -> float:
    """The sum of products over the pairs of rows that share a cluster, and over the columns."""
    return float(np.sum(labeled.by_cluster(values) ** 2) - np.sum(values**2))
