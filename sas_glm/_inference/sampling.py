"""What chances, weights and clusters make of the labeled rows."""

import numpy as np

from .._base.arrays import Array
from .._base.rows import Labeled, Sample

_RARE_ROWS, _RARE_SHARE = 10, 0.01
"""A column is rare if fewer labeled rows than either differ from its usual value."""
_ALIKE, _UNLIKE = 0.002, 0.02
"""Coefficients of variation. Chances that differ by less than the first are equal but for rounding.
From there the rules for unequal chances are phased in, and at the second they apply in full."""


def how_unequal(chance: Array) -> float:
    """From 0, if the charts had equal chances of review, to 1."""
    variation = chance.std() / chance.mean() if chance.any() else 0.0
    return float(np.interp(variation, [_ALIKE, _UNLIKE], [0, 1]))


def design_effects(labeled: Labeled, errors: Array) -> Array:
    """How many times clusters multiply the variance of each column's total, and at least once.

    This is the one rule for clusters. What is observed is added up within clusters and then
    squared. What a model expects is found row by row, and is multiplied by this.
    """
    apart = np.sum(errors**2, axis=0)
    together = np.sum(labeled.by_cluster(errors) ** 2, axis=0)
    return np.maximum(together / np.where(apart > 0, apart, np.inf), 1)


def effective_number(sizes: Array) -> Array:
    """How many equal parts would make a total as steady as these do, along the first axis."""
    sizes = sizes / np.maximum(sizes.max(axis=0), 1e-300)
    return sizes.sum(axis=0) ** 2 / np.maximum(np.sum(sizes**2, axis=0), 1)


def common_columns(sample: Sample) -> Array:
    """A mask of the columns of X that enough labeled rows, or clusters, inform."""
    labeled = sample.labeled
    x = labeled.w[:, : sample.n_covariates]
    informed = labeled.by_cluster(1.0 * (x != np.median(x, axis=0))) > 0
    common = informed.sum(axis=0) >= max(_RARE_ROWS, _RARE_SHARE * len(informed))
    common[0] = True
    return common


def scores_alone(labeled: Labeled, scores: Array, rows: Array | slice = slice(None)) -> list[Array]:
    """These `rows` of the labels' own `scores`, by cluster, as a fit with no surrogates has them.

    Their squares add up to n times that fit's meat. The first array is weighted as if the labels
    were random. If they had unequal chances, a second is weighted for these labels.
    """
    inverse = 1 / labeled.label_prob
    factors = [labeled.weight * np.sqrt(inverse / inverse.sum())]
    if np.ptp(inverse) > 0:
        factors.append(labeled.share * np.sqrt(len(labeled)))
    members = labeled[rows]
    return [members.by_cluster(scores[rows] * factor[rows, None]) for factor in factors]


def slice_means(values: Array, share: Array, count: int) -> Array:
    """The means of equal slices of the values' distribution, from the lowest to the highest."""
    order = np.argsort(values)
    # The integral of the quantile function, from which a slice's mean is a difference.
    shares, totals = (np.r_[0, np.cumsum(v[order])] for v in (share, share * values))
    return count * np.diff(np.interp(np.linspace(0, 1, count + 1), shares, totals))
