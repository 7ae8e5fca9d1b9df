"""The score, its Hessian and its variance, when rows are completed for reviewed covariates.

Let ψ = X(Y − g(β̂ᵀX)), and let φ be its mean over a row's completions, with m⁽ᵏ⁾ for a Y that only
the review gives. The row's term is φ + R(ψ − φ)/π, whose mean is right whatever the imputers are.
With one completion this is the term of `score`. Here X is imputed too, so the labels must also
correct the Hessian, and there is then one step from β̂ in place of one from each β̂⁽ᵏ⁾.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from ..._base.arrays import Array, Sums, add_up
from ..._base.matrix import Matrix
from ..._base.rows import Block, Sample
from ..._families.family import Family
from ..._families.noise import Noise
from ..._inference.terms import Terms
from ..._inference.variance import Blend
from ..imputing.imputation import Imputation
from ..step import LONGEST_STEP

_LEAST_CURVATURE = 0.5
"""The labels' correction is noisy, so it may take no more than this share off any curvature."""


@dataclass(frozen=True)
class CompletedScore:
    """The terms at β̂, which is `risk`, or at a `step` from it.

    Each row is a run of `count` completions in its block.
    """

    family: Family
    imputation: Imputation
    risk: Array
    noise: Noise
    count: int
    step: Array | None = None

    def linear(self, block: Block) -> Array:
        if self.step is None:
            return block.linear(self.risk)
        longest = np.inf if self.family.linear else LONGEST_STEP
        return block.linear(self.risk) + np.clip(block.x.times(self.step), -longest, longest)

    def unlabeled_sums(self, blend: Blend, block: Block) -> Sums:
        """An unlabeled row's term is φ, so what is observed of it is just the model's signal."""
        phi, noise = self._expected(block)
        terms = Terms(block[:: self.count], (phi, 1.0), (phi, 1.0), noise)
        return self.totals(block) | {"meat": terms.meat(blend)}

    def labeled_terms(self, true: Block, completed: Block) -> Terms:
        phi, noise = self._expected(completed)
        signal = phi.to_array()
        psi = true.x.dense * (true.weight * self._residual(true)[0])[:, None]
        observed = Matrix(signal + (psi - signal) / true.label_prob[:, None])
        return Terms(true, (observed, 1.0), (Matrix(signal), 1.0), noise)

    def labeled_sums(self, true: Block, completed: Block) -> Sums:
        # Beside the row as it is, the term has (1/π − 1) times the row less its completions.
        own, theirs = (
            self.totals(replace(rows, weight=rows.weight * (1 / rows.label_prob - 1)))
            for rows in (true, completed)
        )
        return self.totals(true) | {("correction", name): own[name] - theirs[name] for name in own}

    def _residual(self, block: Block) -> tuple[Array, Array]:
        """Y or m, less g(β̂ᵀX), and the variance of Y around that."""
        fitted = self.family.mean(self.linear(block))
        if block.y is not None:
            return block.y - fitted, np.zeros(len(block))
        (imputed,) = self.imputation.means(block, [(block.fold,)])
        return imputed - fitted, self.noise(imputed)

    def totals(self, block: Block) -> Sums:
        linear = self.linear(block)
        return {
            "score": block.x.sums(block.weight * self._residual(block)[0]),
            "hessian": block.x.gram(block.weight * self.family.slope(linear)),
            "fitted": block.weight @ self.family.mean(linear),
        }

    def _expected(self, block: Block) -> tuple[Matrix, Array]:
        """Each row's wφ, and the sum of w²Var(ψ)/π."""
        residual, noise = self._residual(block)
        row = np.arange(len(block)) // self.count
        phi = block.x.by_group(row, block.weight * residual)
        stands_for = np.bincount(row, block.weight)[row] / block.label_prob
        second_moment = block.x.gram(stands_for * block.weight * (residual**2 + noise))
        return phi, second_moment - phi.gram(1 / block.label_prob[:: self.count])


@dataclass(frozen=True)
class CompletedSums:
    """Means over all the rows, as the labels correct them.

    Attributes:
        withheld: The part of the labels' correction that `hessian` leaves out.
        fitted: Of g(β̂ᵀX).
        meat: The score's variance, by `blend`, if it was asked for.
        errors: Each labeled row's w(ψ − φ)/π.
    """

    score: Array
    hessian: Array
    withheld: Array
    fitted: float
    meat: Array | None
    blend: Blend
    errors: Array


def gather(sample: Sample, cov_type: str, score: CompletedScore, with_meat: bool) -> CompletedSums:
    """One pass over the rows. The meat is most of its cost."""
    assert sample.completions is not None
    pairs = list(zip(sample.labeled_blocks, sample.completions.labeled, strict=True))
    terms = [score.labeled_terms(*pair) for pair in pairs]
    observed = sample.in_order([own.observed[0].dense for own in terms])
    errors = observed - sample.in_order([own.signal[0].dense for own in terms])
    blend = Blend.of(sample, cov_type, observed, errors)

    of_block = partial(score.unlabeled_sums, blend) if with_meat else score.totals
    sums = sample.unlabeled.total(of_block, "Debiasing")
    add_up((score.labeled_sums(*pair) for pair in pairs), into=sums)
    add_up(({"meat": own.meat(blend)} for own in terms), into=sums)
    size, correction = sample.size, sums["correction", "hessian"]
    share = share_to_correct(sums["hessian"], correction)
    return CompletedSums(
        score=(sums["score"] + sums["correction", "score"]) / size,
        hessian=(sums["hessian"] + share * correction) / size,
        withheld=(1 - share) * correction / size,
        fitted=(sums["fitted"] + sums["correction", "fitted"]) / size,
        meat=sums["meat"].total() / size**2 if with_meat else None,
        blend=blend,
        errors=errors,
    )


def share_to_correct(hessian: Array, correction: Array) -> float:
    """The largest s up to one for which H₀ + s(H₁ − H₀) keeps enough of H₀ in every direction."""
    ridge = 1e-10 * hessian.diagonal().max() * np.eye(len(hessian))
    worst = -linalg.eigvalsh(correction, hessian + ridge)[0]
    return float(_LEAST_CURVATURE / max(worst, _LEAST_CURVATURE))
