"""The Cox score, its Hessian and its terms, on rows that are as they were seen or completed.

A row's score is ψ = ∫{X − x̄(t)} dM(t), where M is its event less e^η Λ₀(t). φ is the mean of ψ
over the ways in which its follow-up may have ended, and over the completions of any reviewed
covariates. The term is then φ + R(ψ − φ)/π, as for every model.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array, Sums
from ..._base.matrix import Matrix
from ..._base.rows import Block
from ..._families.family import bounded_exp
from ..._families.noise import Noise
from ..._inference.terms import Terms
from ..._inference.variance import Blend
from .endings import Ending, Endings, observed_ending
from .risk_sets import RiskSets


@dataclass(frozen=True)
class EndingNoise:
    """How far M may lie from its imputation.

    Attributes:
        event: The model of Var(D − m).
        time: The variance of e^η Λ₀(T) around its imputation, without the event and with it.
    """

    event: Noise
    time: Array

    def __call__(self, chance: Array, expected: Array) -> Array:
        """`expected` is e^η Λ₀ at each ending's imputed time; (2, rows)."""
        # An event adds one to M, and it also cuts the follow-up short.
        swing = 1 - expected[1] + expected[0]
        return self.event(chance) * swing**2 + (1 - chance) * self.time[0] + chance * self.time[1]


@dataclass(frozen=True)
class CoxScore:
    """The score at `coef`. An unlabeled row is a run of `count` completions in its block."""

    coef: Array
    sets: RiskSets
    imputer: Endings | None
    count: int
    noise: EndingNoise | None = None

    def endings(self, block: Block) -> list[Ending]:
        ratio = bounded_exp(block.linear(self.coef))
        if block.y is not None:
            return observed_ending(self.sets, block, ratio)
        assert self.imputer is not None
        return self.imputer(self.sets, block, ratio)

    def expected(self, endings: list[Ending]) -> Array:
        """e^η Λ₀ at the time of each ending; (endings, rows)."""
        return np.array([ending.ratio * self.sets.hazard[ending.place] for ending in endings])

    def totals(self, block: Block) -> Sums:
        """The weighted sums of the score, and of the information ∫(X − x̄)(X − x̄)ᵀ e^η dΛ₀."""
        sets, x, size = self.sets, block.x, len(self.sets.times)
        residual, expected = np.zeros((2, len(block)))
        centering, ending_by_time = np.zeros(x.width), np.zeros(size)
        cross = np.zeros((x.width, x.width))
        for ending in self.endings(block):
            weight, place = block.weight * ending.chance, ending.place
            events, ratio = weight * ending.event, weight * ending.ratio
            residual += events - ratio * sets.hazard[place]
            centering += np.bincount(place, events, size) @ sets.means
            centering -= np.bincount(place, ratio, size) @ sets.summed_means
            ratio *= ending.is_free
            expected += ratio * sets.hazard[place]
            ending_by_time += np.bincount(place, ratio, size)
            cross += (x.dense.T * ratio) @ sets.summed_means.take(place, axis=0)
        at_risk = np.cumsum(ending_by_time[::-1])[::-1]
        of_means = Matrix(sets.means).gram(at_risk * sets.jumps)
        return {
            "score": x.sums(residual) - centering,
            "hessian": x.gram(expected) - cross - cross.T + of_means,
        }

    def residuals(self, block: Block, endings: list[Ending]) -> Array:
        """Each row's mean of ψ over its `endings`; (rows, columns)."""
        sets, x = self.sets, block.x.dense
        psi = np.zeros(x.shape)
        for ending in endings:
            place, events = ending.place, ending.chance * ending.event
            own_ratio = ending.chance * ending.ratio
            psi += x * (events - own_ratio * sets.hazard[place])[:, None]
            psi -= sets.means.take(place, axis=0) * events[:, None]
            psi += sets.summed_means.take(place, axis=0) * own_ratio[:, None]
        psi[:, 0] = 0  # The baseline hazard takes up any intercept, so this is only rounding.
        return psi

    def unlabeled_sums(self, blend: Blend, block: Block) -> Sums:
        phi, noise = self._imputed(block)
        terms = Terms(block[:: self.count], (phi, 1.0), (phi, 1.0), noise)
        return self.totals(block) | terms.unblended(blend)

    def terms_alone(self, labeled: Block) -> Terms:
        """With labels alone nothing is imputed, and the model's variance is its information."""
        endings, squared = self.endings(labeled), labeled.weight**2
        psi, (expected,) = self.residuals(labeled, endings), self.expected(endings)
        # Where cases were sought out, the heavy rows have far fewer events than are expected.
        dispersion = squared @ (endings[0].event - expected) ** 2 / (squared @ expected)
        noise = dispersion * self.totals(replace(labeled, weight=squared))["hessian"]
        weighted = psi * labeled.weight[:, None]
        return Terms(labeled, (Matrix(weighted), 1.0), (Matrix(0 * psi), 1.0), noise)

    def labeled_terms(self, true: Block, completed: Block) -> Terms:
        psi = self.residuals(true, self.endings(true)) * true.weight[:, None]
        phi, noise = self._imputed(completed)
        observed = Matrix(phi.dense + (psi - phi.dense) / true.label_prob[:, None])
        return Terms(true, (observed, 1.0), (phi, 1.0), noise)

    def _imputed(self, block: Block) -> tuple[Matrix, Array]:
        """Each row's wφ, and the sum of w²Var(ψ)/π."""
        endings, row = self.endings(block), np.arange(len(block)) // self.count
        completions = Matrix(self.residuals(block, endings))
        phi = completions.by_group(row, block.weight)
        factor = np.bincount(row, block.weight)[row] * block.weight / block.label_prob
        noise = completions.gram(factor) - phi.gram(1 / block.label_prob[:: self.count])
        if self.noise is not None:
            variance = self.noise(endings[1].chance, self.expected(endings))
            noise += Matrix(block.x.dense - self.sets.center).gram(factor * variance)
        return phi, noise
