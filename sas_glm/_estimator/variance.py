"""The variance of a fold's score, which is the meat of the sandwich.

The paper's is the sum of squares of the rows' terms, and rests on the labeled residuals Y − m.
With a good surrogate nearly all are close to zero, so a few dozen rows carry it. So
`cov_type="calibrated"` blends each square with what a model expects of it, and allows for the few
degrees of freedom. `missed_cases` may then raise the meat, and `step` allows for curvature.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, Sums
from .._base.clusters import squares
from .._base.matrix import Matrix
from .._base.rows import Block, Sample
from .._families.noise import Noise, fit_noise
from .._options import Settings
from .score import HeldOut

_RARE_ROWS, _RARE_SHARE = 10, 0.01
"""A column is rare if fewer labeled rows than either differ from its usual value."""


@dataclass(frozen=True)
class Smoothing:
    """A blend of observed squared residuals with a model for them.

    The default is no blend, which is the paper's variance.

    Attributes:
        share: The model's weight.
        inflation: 1 + 1/ν, which is the variance of a t distribution with 2ν + 2 degrees of
            freedom. ν is `effective_labels`.
        dependence: The sum over pairs of rows in one cluster of their errors' products.
    """

    noise: Noise
    share: float = 0.0
    inflation: float = 1.0
    dependence: float = 0.0

    def sums(self, block: Block, x: Matrix, held_out: HeldOut, size: float) -> Sums:
        """The block's share of the parts of its fold's variance. `size` is N.

        A row's term is `observed`. The model splits it into a `signal`, which every row shows, and
        the `noise` of a label around its imputation, which only a labeled row does.
        """
        weight, k = block.weight / size, block.fold
        imputed, fitted = held_out.imputed, held_out.fitted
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
        """Each fold's variance, from the total of `sums`.

        In the model, the errors within a cluster all have one correlation.
        """
        if ("meat", 0) in sums:
            return [sums["meat", k] for k in range(n_folds)]
        together = [sums["together", k].total() for k in range(n_folds)]
        pairs = sum(together[k][0, 0] - sums["apart", k][0, 0] for k in range(n_folds))
        correlation = np.clip(self.dependence / pairs, 0, 1) if pairs > 0 else 0.0
        meats = []
        for k in range(n_folds):
            model = sums["signal", k].total() + correlation * together[k]
            model += (1 - correlation) * sums["apart", k]
            observed = sums["observed", k].total()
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


def fit_smoothing(sample: Sample, settings: Settings, labels: HeldOut) -> Smoothing:
    """Fit the blend to the labeled rows' out-of-fold m and g(β̂ᵀX)."""
    labeled, columns = sample.labeled, sample.n_covariates
    imputed, fitted = labels.imputed, labels.fitted
    noise = fit_noise(settings.family, labeled, imputed)
    errors = labeled.weight * (labeled.y - imputed) / labeled.label_prob
    residual = errors + labeled.weight * (imputed - fitted)
    effective = effective_labels(sample, labeled.w[:, :columns] * residual[:, None])
    if not (settings.calibrated and effective):
        return Smoothing(noise)
    smoothing = Smoothing(noise, inflation=1 + 1 / effective)
    if not noise.family.variance(imputed).any():
        return smoothing
    products = np.sum(labeled.by_cluster(errors[:, None]) ** 2) - errors @ errors
    return replace(
        smoothing, share=columns / (columns + effective), dependence=products / sample.size**2
    )


def effective_labels(sample: Sample, terms: Array) -> float:
    """ν: how many labels, or clusters, carry the variance. `terms` is each one's X·residual."""
    # Standardised, a rare column is so large on its few rows that they would seem to carry
    # every coefficient's variance, and not just their own column's.
    scores = sample.labeled.by_cluster(terms[:, common_columns(sample)])
    influence = np.einsum("ij,ij->i", scores, scores)
    if not influence.any():
        return 0.0
    influence /= influence.max()
    return float(influence.sum() ** 2 / (influence @ influence))


def labels_alone(sample: Sample, labels: HeldOut, fold: int) -> list[Array]:
    """The fold's scores X(Y − g(β̂ᵀX)), by row or cluster, as a fit with no surrogates has them.

    Their squares add up to n times that fit's meat. The first array is weighted as if the labels
    were random. If they had unequal chances, a second is weighted for these labels.
    """
    labeled, members = sample.labeled, sample.labeled.fold == fold
    inverse = 1 / labeled.label_prob
    factors = [labeled.weight * np.sqrt(inverse / inverse.sum())]
    if labeled.has_unequal_chances:
        factors.append(labeled.share * np.sqrt(len(labeled)))
    rows = labeled[members]
    scores = rows.w[:, : sample.n_covariates] * (rows.y - labels.fitted[members])[:, None]
    return [rows.by_cluster(scores * factor[members, None]) for factor in factors]
