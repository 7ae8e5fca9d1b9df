"""The size of β̂ᵀx's error over patients, τ² = (β̂ − β₀)ᵀH(β̂ − β₀).

That is about the mean squared error of ψ(β̂ᵀx), ψ being the family's stabilising
transform. The fit without folds k and k′ has two independent estimates of its own score,
one from each fold's labels. Their product is unbiased for the score's square, whether or
not β₀ is sparse.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from .._base.arrays import Array
from .._base.rows import Sample
from .._families.family import Family
from .._inference.label_errors import LabelErrors, one_missed_case
from .._inference.variance import CAUTIOUS
from .imputing.imputation import Imputation
from .inference import Exact
from .risk import Risk
from .step import Step

_OWN_SHARE = 0.5
"""This share of a patient's squared error follows their own debiased variance, and the rest is
the same for all. It was chosen by trial."""
_ERRORS_ADDED = 1
"""τ̂² is noisy and may be negative, so this many of its standard errors are added. It was chosen
by trial."""
_FAR = 2
"""A row is unlike the study's at this many times the largest labeled variance. A convention."""


@dataclass(frozen=True)
class Population:
    """What an interval around β̂ᵀx needs.

    Attributes:
        error: τ̂², which may be negative.
        error_se: Its standard error, s.
        typical: The mean over all rows of g′ times the debiased variance of xᵀβ₀.
        largest: The largest such variance, without g′, among the labeled rows.
        usual_offset: For a rate, the log of the mean exposure, at which τ² applies.
    """

    error: float
    error_se: float
    typical: float
    largest: float
    usual_offset: float | None = None

    @property
    def squared_error(self) -> float:
        return max(self.error, 0) + _ERRORS_ADDED * self.error_se

    def interval(
        self, family: Family, linear: Array, offset: Array, debiased: Array, critical: float
    ) -> tuple[Array, Array, Array]:
        """The standard error of β̂ᵀx, and the ends of its mean's interval.

        `linear` includes `offset`, and `debiased` is each row's debiased variance.
        """
        # A rate is no better known for asking about more years. So its interval is formed at
        # the usual exposure, and then scaled.
        extra = 0.0 if self.usual_offset is None else offset - self.usual_offset
        slope, centre = family.slope(linear - extra), family.stabilize(linear - extra)
        leverage = slope * debiased / self.typical
        se = np.sqrt(self.squared_error * (1 - _OWN_SHARE + _OWN_SHARE * leverage))
        lower, upper = (family.from_stable(centre + z * se) for z in (-critical, critical))
        return se / np.sqrt(np.maximum(slope, 1e-300)), lower * np.exp(extra), upper * np.exp(extra)

    def is_far(self, debiased: Array) -> Array:
        """Whether rows lie far outside the population that the promise is about."""
        return debiased > _FAR * self.largest


def fit_population(
    sample: Sample, errors: LabelErrors, imputation: Imputation, risk: Risk, step: Step
) -> Population | None:
    """Estimate τ² from the pairs of folds, if the direction is exact."""
    family, exact, bread = errors.noise.family, step.inference, step.bread
    if not isinstance(exact, Exact) or bread is None:
        return None
    labeled, p = sample.labeled, sample.n_covariates
    folds = [labeled[labeled.fold == k] for k in range(sample.n_folds)]
    influence = [rows.w[:, :p] @ bread for rows in folds]
    products, variances = [], []
    for pair in combinations(range(sample.n_folds), 2):
        first, second = (
            folds[k].share * (folds[k].y - imputation.means(sample.labeled_blocks[k], [pair])[0])
            for k in pair
        )
        left = folds[pair[0]].by_cluster(influence[pair[0]] * first[:, None])
        right = folds[pair[1]].by_cluster(folds[pair[1]].w[:, :p] * second[:, None])
        drift = risk.imbalance[pair]
        products.append((bread @ drift + left.sum(axis=0)) @ (drift + right.sum(axis=0)))
        variances.append(_squared_products(left, right))
    x, usual_offset = labeled.w[:, :p], None
    if family.multiplicative and labeled.offset.any():
        usual_offset = float(special.logsumexp(labeled.offset, b=labeled.share))
    error_se = float(np.sqrt(np.sum(variances)) / len(products))
    if errors.cov_type == CAUTIOUS:  # One missed case would move β̂ too.
        error_se = max(error_se, float(np.vdot(bread, one_missed_case(sample, errors))))
    return Population(
        error=float(np.mean(products)),
        error_se=error_se,
        typical=float(np.mean([np.vdot(exact.covariance, fold.hessian) for fold in step.folds])),
        largest=float(np.einsum("ij,ij->i", x @ exact.covariance, x).max()),
        usual_offset=usual_offset,
    )


def _squared_products(left: Array, right: Array) -> float:
    """Σᵢⱼ (leftᵢᵀ rightⱼ)², by whichever of the two square matrices is smaller."""
    if len(left) <= left.shape[1]:
        return float(np.sum((left @ right.T) ** 2))
    return float(np.vdot(left.T @ left, right.T @ right))
