"""The variance of a fold's score, and the corrections behind `cov_type="calibrated"`.

The paper's variance rests on the labeled residuals Y − m. With a good surrogate
nearly all are close to zero, so a few dozen rows carry it. And its one Newton step
from the shrunken β̂ falls short where g is curved. docs/method.md states the rule.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.clusters import squares
from .._base.matrix import Matrix
from .._base.rows import Block, Sample
from .._families.family import Family
from .._families.noise import Noise

_RARE_ROWS, _RARE_SHARE = 10, 0.01
"""A column is rare if fewer labeled rows than either differ from its usual value."""


@dataclass(frozen=True)
class Smoothing:
    """A blend of observed squared residuals with a model for them.

    The default is no blend, which is the paper's variance.

    Attributes:
        share: The model's weight.
        inflation: The variance of a t distribution with the residuals' degrees of freedom.
        dependence: The sum over pairs of rows in one cluster of their errors' products.
    """

    noise: Noise
    share: float = 0.0
    inflation: float = 1.0
    dependence: float = 0.0

    def sums(self, block: Block, x: Matrix, imputed: Array, fitted: Array, size: float) -> Sums:
        """The block's share of the parts of its fold's variance."""
        weight, k = block.weight / size, block.fold
        observed = weight * (block.corrected(imputed) - fitted)
        signal, noise = weight * (imputed - fitted), weight**2 * self.noise(imputed)
        noise /= block.label_prob
        if block.cluster is None:
            blend = (1 - self.share) * observed**2 + self.share * (signal**2 + noise)
            return {("meat", k): x.gram(self.inflation * blend)}
        return {
            ("observed", k): squares(block, block.x, observed),
            ("signal", k): squares(block, block.x, signal),
            ("together", k): squares(block, block.x, np.sqrt(noise)),
            ("apart", k): block.x.gram(noise),
        }

    def meats(self, sums: Sums, n_folds: int) -> list[Array]:
        """Each fold's variance, from `sums`, which it uses up.

        In the model, the errors within a cluster all have one correlation.
        """
        if ("meat", 0) in sums:
            return [sums.pop(("meat", k)) for k in range(n_folds)]
        together = [sums.pop(("together", k)).total() for k in range(n_folds)]
        pairs = sum(together[k][0, 0] - sums["apart", k][0, 0] for k in range(n_folds))
        correlation = np.clip(self.dependence / pairs, 0, 1) if pairs > 0 else 0.0
        meats = []
        for k in range(n_folds):
            model = sums.pop(("signal", k)).total() + correlation * together[k]
            model += (1 - correlation) * sums.pop(("apart", k))
            observed = sums.pop(("observed", k)).total()
            meats.append(self.inflation * ((1 - self.share) * observed + self.share * model))
        return meats


def common_columns(sample: Sample) -> Array:
    """A mask of the columns of X that enough labeled rows, or clusters, inform."""
    labeled = sample.labeled
    x = labeled.w[:, : sample.n_covariates]
    informed = labeled.by_cluster(1.0 * (x != np.median(x, axis=0))) > 0
    common = informed.sum(axis=0) >= max(_RARE_ROWS, _RARE_SHARE * len(informed))
    common[0] = True
    return common


def fit_smoothing(noise: Noise, sample: Sample, imputed: Array, fitted: Array) -> Smoothing:
    """Fit the blend to the labeled rows' out-of-fold m and g(β̂ᵀX)."""
    labeled, columns = sample.labeled, sample.n_covariates
    errors = labeled.weight * (labeled.y - imputed) / labeled.label_prob
    residual = errors + labeled.weight * (imputed - fitted)
    # Standardised, a rare column is so large on its few rows that they would seem to carry
    # every coefficient's variance, and not just their own column's.
    x = labeled.w[:, :columns][:, common_columns(sample)]
    scores = labeled.by_cluster(x * residual[:, None])
    influence = np.einsum("ij,ij->i", scores, scores)
    if not influence.any():
        return Smoothing(noise)
    influence /= influence.max()
    effective = influence.sum() ** 2 / (influence @ influence)
    smoothing = Smoothing(noise, inflation=1 + 1 / effective)
    if not noise.family.variance(imputed).any():
        return smoothing
    products = np.sum(labeled.by_cluster(errors[:, None]) ** 2) - errors @ errors
    return replace(
        smoothing, share=columns / (columns + effective), dependence=products / sample.size**2
    )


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


def describe_labeling(noise: Noise, sample: Sample, imputed: Array, common: Array) -> Labeling:
    labeled = sample.labeled
    errors = labeled.share * (labeled.y - imputed)

    def over_pairs(values: Array) -> float:
        """The sum of products over the pairs of rows that share a cluster."""
        return float(np.sum(labeled.by_cluster(values[:, None]) ** 2) - np.sum(values**2))

    if_identical = over_pairs(labeled.share * np.sqrt(noise(imputed)))
    correlation = np.clip(over_pairs(errors) / if_identical, 0, 1) if if_identical > 0 else 0.0
    x = labeled.w[:, : sample.n_covariates][:, common]
    squares = labeled.by_cluster(x * errors[:, None]) ** 2
    effective = squares.sum(axis=0) ** 2 / np.maximum(np.sum(squares**2, axis=0), 1e-300)
    return Labeling(float(correlation), float(np.median(effective)))


def remainder(
    family: Family, sample: Sample, penalized: Array, debiased: Array, longest: float = np.inf
) -> Array:
    """The part of the score that a straight line from β̂ leaves out.

    It is measured toward the debiased vector. That vector is mostly noise when the
    columns are as many as the labels, so the distance is scaled by 1 − (p + 1)/n. No
    row's linear predictor moves by more than `longest`.
    """
    trust = 1 - sample.n_covariates / len(sample.labeled)
    if trust <= 0 or family.linear:
        return np.zeros_like(penalized)
    function = partial(_remainder_sums, family, penalized, trust * (debiased - penalized), longest)
    return sample.total(function, "Calibrating")["remainder"] / sample.size


def _remainder_sums(family: Family, coef: Array, step: Array, longest: float, block: Block) -> Sums:
    eta, change = block.linear(coef), np.clip(block.x.times(step), -longest, longest)
    line = family.mean(eta) + family.slope(eta) * change
    return {"remainder": block.x.sums(block.weight * (family.mean(eta + change) - line))}
