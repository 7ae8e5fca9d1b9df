"""The small-sample corrections behind `cov_type="calibrated"`.

The paper's variance rests on the labeled residuals Y − m. With a good surrogate
nearly all are close to zero, so a few dozen rows carry it. And its one Newton step
from the shrunken β̂ falls short where g is curved. docs/method.md states the rule.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from .families import Family
from .rows import Array, Block, Sample, Sums


@dataclass(frozen=True)
class Smoothing:
    """A blend of observed squared residuals with a model for them.

    The default is no blend, which is the paper's variance.

    Attributes:
        share: The model's weight.
        dispersion: (a, b) in Var(Y − m) = a·V(m) + b·m², V being the family's.
        inflation: The variance of a t distribution with the residuals' degrees
            of freedom.
    """

    share: float = 0.0
    dispersion: tuple[float, float] = (0.0, 0.0)
    inflation: float = 1.0

    def square(
        self, family: Family, residual: Array, imputed: Array, fitted: Array, prob: Array | float
    ) -> Array:
        """What stands in for each row's squared residual."""
        a, b = self.dispersion
        noise = a * family.variance(imputed) + b * imputed**2
        expected = (imputed - fitted) ** 2 + noise / prob
        return self.inflation * ((1 - self.share) * residual**2 + self.share * expected)


def fit_smoothing(family: Family, sample: Sample, imputed: Array, residual: Array) -> Smoothing:
    """Fit the blend to the labeled rows' out-of-fold m and residuals."""
    x = sample.labeled.w[:, : sample.n_covariates]
    influence = residual**2 * np.einsum("ij,ij->i", x, x)
    if not influence.any():
        return Smoothing()
    influence /= influence.max()
    effective = influence.sum() ** 2 / (influence @ influence)
    weight = sample.label_prob**-2
    squares, variance = (sample.labeled.y - imputed) ** 2, family.variance(imputed)
    if not variance.any():
        return Smoothing(inflation=1 + 1 / effective)
    dispersion = (weight @ squares / (weight @ variance), 0.0)
    if family.name == "poisson":
        root = np.sqrt(weight) / (imputed + 0.1 * imputed.mean())
        basis = np.column_stack([imputed, imputed**2]) * root[:, None]
        dispersion = tuple(optimize.nnls(basis, squares * root)[0])
    share = sample.n_covariates / (sample.n_covariates + effective)
    return Smoothing(share, dispersion, 1 + 1 / effective)


def remainder(family: Family, sample: Sample, penalized: Array, debiased: Array) -> Array:
    """The part of the score that a straight line from β̂ leaves out.

    It is measured toward the debiased vector. That vector is mostly noise when the
    columns are as many as the labels, so the distance is scaled by 1 − (p + 1)/n.
    """
    trust = 1 - sample.n_covariates / len(sample.labeled.y)
    if trust <= 0 or family.name == "gaussian":
        return np.zeros_like(penalized)
    function = partial(_remainder_sums, family, penalized, trust * (debiased - penalized))
    return sample.total(function, "Calibrating")["remainder"] / sample.size


def _remainder_sums(family: Family, coef: Array, step: Array, block: Block) -> Sums:
    eta, change = block.x @ coef, block.x @ step
    line = family.mean(eta) + family.slope(eta) * change
    return {"remainder": (family.mean(eta + change) - line) @ block.x}
