"""The score, its Hessian and its variance, when rows are completed for reviewed covariates.

Let ψ = X(Y − g(β̂ᵀX)), and let φ be its mean over a row's completions, with m⁽ᵏ⁾ for a Y that only
the review gives. The row's term is φ + R(ψ − φ)/π, whose mean is right whatever the imputers are.
With one completion this is the term of `score`. Here X is imputed too, so the labels must also
correct the Hessian, and there is then one step from β̂ in place of one from each β̂⁽ᵏ⁾.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.arrays import Array, Sums, add_up
from ..._base.clusters import squares
from ..._base.matrix import Matrix
from ..._base.rows import Block, Sample
from ..._families.family import Family
from ..._families.noise import Noise
from ..._options import Settings
from ..imputing.imputation import Imputation
from ..inverses import FoldSums
from ..score import HeldOut
from ..variance import common_columns, effective_labels, labels_alone

_LEAST_CURVATURE = 0.5
"""The labels' correction is noisy, so it may take no more than this share off any curvature."""


@dataclass(frozen=True)
class CompletedScore:
    """The terms at β̂, which is `risk`. Each row is a run of `count` completions in its block."""

    family: Family
    imputation: Imputation
    risk: Array
    noise: Noise
    count: int

    def unlabeled_sums(self, block: Block) -> Sums:
        """An unlabeled row's term is φ, so what is observed of it is just the model's signal."""
        phi, sums = self._expected(block)
        observed = squares(block[:: self.count], phi, np.ones(len(phi)))
        return sums | self._totals(block) | {"observed": observed}

    def labeled_sums(self, true: Block, completed: Block) -> tuple[Sums, Array, Array]:
        """The sums, and each row's term and the part (ψ − φ)/π of it; both (rows, p + 1)."""
        phi, sums = self._expected(completed)
        psi = true.x.dense * (true.weight * self._residual(true)[0])[:, None]
        errors = (psi - phi.to_array()) / true.label_prob[:, None]
        terms = phi.to_array() + errors
        # Beside the row as it is, the term has (1/π − 1) times the row less its completions.
        own, theirs = (
            self._totals(replace(rows, weight=rows.weight * (1 / rows.label_prob - 1)))
            for rows in (true, completed)
        )
        correction = {("correction", name): own[name] - theirs[name] for name in own}
        observed = {"observed": squares(true, Matrix(terms), np.ones(len(true)))}
        return sums | self._totals(true) | correction | observed, terms, errors

    def _residual(self, block: Block) -> tuple[Array, Array]:
        """Y or m, less g(β̂ᵀX), and the variance of Y around that."""
        fitted = self.family.mean(block.linear(self.risk))
        if block.y is not None:
            return block.y - fitted, np.zeros(len(block))
        (imputed,) = self.imputation.means(block, [(block.fold,)])
        return imputed - fitted, self.noise(imputed)

    def _totals(self, block: Block) -> Sums:
        linear = block.linear(self.risk)
        return {
            "score": block.x.sums(block.weight * self._residual(block)[0]),
            "hessian": block.x.gram(block.weight * self.family.slope(linear)),
            "fitted": block.weight @ self.family.mean(linear),
        }

    def _expected(self, block: Block) -> tuple[Matrix, Sums]:
        """Each row's wφ, and the model's two parts of the variance: φφᵀ and Var(ψ)/π."""
        residual, noise = self._residual(block)
        rows, row = block[:: self.count], np.arange(len(block)) // self.count
        phi = block.x.by_group(row, block.weight * residual)
        stands_for = np.bincount(row, block.weight)[row] / block.label_prob
        second_moment = block.x.gram(stands_for * block.weight * (residual**2 + noise))
        return phi, {
            "signal": squares(rows, phi, np.ones(len(rows))),
            "noise": second_moment - phi.gram(1 / rows.label_prob),
        }


@dataclass(frozen=True)
class CompletedSums:
    """All the rows' sums, as if they were one fold.

    Attributes:
        fitted: The mean of g(β̂ᵀX), as the labels correct it.
        errors: Each labeled row's w(ψ − φ)/π.
    """

    whole: FoldSums
    fitted: float
    errors: Array


def gather(
    sample: Sample, settings: Settings, score: CompletedScore, labels: HeldOut
) -> CompletedSums:
    """One pass over the rows. `labels` has the labeled rows' m⁽ᵏ⁾ and g(β̂ᵀX)."""
    assert sample.completions is not None
    pairs = zip(sample.labeled_blocks, sample.completions.labeled, strict=True)
    parts, terms, errors = zip(*(score.labeled_sums(*pair) for pair in pairs), strict=True)
    sums = add_up(parts, into=sample.unlabeled.total(score.unlabeled_sums, "Debiasing"))
    by_row, size = sample.in_order(errors), sample.size

    meat, inflation = sums["observed"].total(), 1.0
    if settings.calibrated and (effective := effective_labels(sample, sample.in_order(terms))):
        model = sums["signal"].total() + design_effect(sample, by_row) * sums["noise"]
        share, inflation = (
            sample.n_covariates / (sample.n_covariates + effective),
            1 + 1 / effective,
        )
        meat = (1 - share) * meat + share * model

    by_fold = (labels_alone(sample, labels, k) for k in range(sample.n_folds))
    whole = FoldSums(
        hessian=_corrected_hessian(sums["hessian"], sums["correction", "hessian"]) / size,
        score=(sums["score"] + sums["correction", "score"]) / size,
        meat=inflation * meat / size**2,
        alone=[np.concatenate(kind) for kind in zip(*by_fold, strict=True)],
        plain=meat.diagonal() / size**2,
    )
    return CompletedSums(whole, (sums["fitted"] + sums["correction", "fitted"]) / size, by_row)


def design_effect(sample: Sample, errors: Array) -> float:
    """How many times clusters multiply the variance of the labeled rows' `errors`."""
    errors = errors[:, common_columns(sample)]
    clustered = np.sum(sample.labeled.by_cluster(errors) ** 2)
    return float(max(clustered / np.sum(errors**2), 1)) if errors.any() else 1.0


def _corrected_hessian(hessian: Array, correction: Array) -> Array:
    """H₀ + s(H₁ − H₀), with the largest s up to one that leaves enough of H₀ in every direction."""
    ridge = 1e-10 * hessian.diagonal().max() * np.eye(len(hessian))
    worst = -linalg.eigvalsh(correction, hessian + ridge)[0]
    return hessian + correction * _LEAST_CURVATURE / max(worst, _LEAST_CURVATURE)
