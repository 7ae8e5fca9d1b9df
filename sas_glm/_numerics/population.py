"""The size of β̂ᵀx's error over patients, τ² = E[(xᵀ(β̂ − β₀))²].

The fit without folds k and k′ has two independent estimates of its own score, one
from each fold's labels. Their product is unbiased for the score's square, whether or
not β₀ is sparse.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .families import Family
from .imputation import Imputation
from .inference import Exact
from .lasso import null_coef
from .risk import Risk
from .rows import Array, Sample


@dataclass(frozen=True)
class Population:
    """What an interval around β̂ᵀx needs.

    Attributes:
        error: τ̂², which may be negative.
        error_se: Its standard error, s.
        curvature: |g″/g′| at the mean outcome.
        typical: The mean over all rows of the debiased variance of xᵀβ₀.
        largest: The largest such variance among the labeled rows.
    """

    error: float
    error_se: float
    curvature: float
    typical: float
    largest: float

    def variance(self, debiased: Array) -> Array:
        """The squared standard error of β̂ᵀx, given each row's debiased variance.

        τ̂ comes from one linear step, which understates errors toward the flat end of g.
        The allowance grows with curvature·τ, at a rate that was chosen by simulation.
        """
        squared = max(self.error, 0) + self.error_se
        leverage = (1 + debiased / self.typical) / 2
        return squared * (1 + (2.5 * self.curvature) ** 2 * squared) * leverage

    def is_far(self, debiased: Array) -> Array:
        """Whether rows lie far outside the population that the promise is about."""
        return debiased > 2 * self.largest


def fit_population(
    family: Family, sample: Sample, imputation: Imputation, risk: Risk, exact: Exact, bread: Array
) -> Population:
    """Estimate τ² from the pairs of folds. `bread` is H⁻¹."""
    labeled, p = sample.labeled, sample.n_covariates
    x = labeled.w[:, :p]
    second_moment = (sample.gram.sum(axis=0) + x.T @ x) / sample.size
    steered = x @ bread
    pulled = steered @ second_moment
    products, variances = [], []
    for pair in combinations(range(sample.n_folds), 2):
        drift = bread @ risk.imbalance[pair]
        sides = []
        for k in pair:
            rows = np.flatnonzero(labeled.fold == k)
            weight = labeled.weight[rows] / labeled.weight[rows].sum()
            error = weight * (labeled.y[rows] - imputation.models[pair](labeled.w[rows]))
            sides.append((steered[rows] * error[:, None], pulled[rows] * error[:, None]))
        (left, _), (_, right) = sides
        products.append((drift + left.sum(axis=0)) @ (second_moment @ drift + right.sum(axis=0)))
        variances.append(_squared_products(left, right))
    centre = null_coef(family, labeled)[0]
    below, above = np.log(family.slope(centre + np.array([-1e-3, 1e-3])))
    return Population(
        curvature=float(abs(above - below) / 2e-3),
        error=float(np.mean(products)),
        error_se=float(np.sqrt(np.sum(variances)) / len(products)),
        typical=float(np.vdot(exact.covariance, second_moment)),
        largest=float(np.einsum("ij,ij->i", x @ exact.covariance, x).max()),
    )


def _squared_products(left: Array, right: Array) -> float:
    """Σᵢⱼ (leftᵢᵀ rightⱼ)², by whichever of the two square matrices is smaller."""
    if len(left) <= left.shape[1]:
        return float(np.sum((left @ right.T) ** 2))
    return float(np.vdot(left.T @ left, right.T @ right))
