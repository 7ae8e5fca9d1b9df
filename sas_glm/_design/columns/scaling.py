"""Standardising the design, and setting aside columns that cannot be estimated."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._base.rank import distinct_columns, independent_columns, null_vectors


@dataclass(frozen=True)
class Scaling:
    """The map between the user's columns and the estimator's.

    Attributes:
        center, scale: Each column's weighted mean and SD over all rows; 0 and 1 for the
            intercept, and an SD of 1 for a constant.
        keep: Which columns the estimator sees.
        aliases: For each column of X not kept, the combination of standardised
            columns that was zero on every row; (columns of X, those not kept).
        shift: What was taken off a Gaussian outcome, to keep its squares precise.
    """

    center: Array
    scale: Array
    keep: Array
    aliases: Array
    shift: float

    def standardize(self, w: Array) -> Array:
        """Standardise the leading columns of W in place, and drop none."""
        w -= self.center[: w.shape[1]]
        w *= 1 / self.scale[: w.shape[1]]
        return w

    def select(self, w: Array) -> Array:
        keep = self.keep[: w.shape[1]]
        return w if keep.all() else w.T[keep].T

    def restore(self, coef: Array, width: int) -> Array:
        """Coefficients on the user's scale, with NaN for the columns not kept."""
        keep = self.keep[:width]
        out = np.full(width, np.nan)
        out[keep] = coef / self.scale[:width][keep]
        out[0] += self.shift - out[keep] @ self.center[:width][keep]
        return out

    def restate(self, contrasts: Array) -> Array:
        """Rows x with xᵀβ on the user's scale, as rows for the standardised β.

        A row that needs a column that was not kept becomes NaN.
        """
        width = contrasts.shape[1]
        x = (contrasts - contrasts[:, :1] * self.center[:width]) / self.scale[:width]
        x[contrasts[:, ~self.keep[:width]].any(axis=1)] = np.nan
        return self.select(x)


def fit_scaling(
    gram: Array, origin: Array, names: list[str], n_covariates: int, exact: bool, shift: float
) -> Scaling:
    """Find the scaling from Σ (W − origin)(W − origin)ᵀ over all rows.

    With few rows for the columns, some are bound to be collinear by chance, so only
    duplicates are then set aside.
    """
    if not np.isfinite(gram).all():
        name = names[np.isfinite(gram.diagonal()).argmin()]
        raise SASError(f"The values of {name!r} are too large to square. Change its units.")
    rows = gram[0, 0]
    mean = np.r_[0, gram[0, 1:] / rows]
    correlation = gram / rows - np.outer(mean, mean)
    correlation[0, 1:] = correlation[1:, 0] = 0
    center, spread = origin + mean, np.sqrt(np.maximum(correlation.diagonal(), 0))
    varies = spread > 1e-14 * np.abs(center)
    scale = np.where(varies, spread, 1)
    correlation *= np.outer(varies / scale, varies / scale)
    keep = distinct_columns(correlation)
    checked = n_covariates if exact or round(rows) >= 2 * n_covariates else 0
    checked = len(gram) if round(rows) >= 2 * len(gram) else checked
    keep[:checked] &= independent_columns(correlation[:checked, :checked])
    covariates = correlation[:n_covariates, :n_covariates]
    if checked:
        aliases = null_vectors(covariates, keep[:n_covariates])
    else:
        dropped = np.flatnonzero(~keep[:n_covariates])
        aliases = np.eye(n_covariates)[:, dropped]
        for i, j in enumerate(dropped):
            twin = np.abs(covariates[j, :j]).argmax()
            aliases[twin, i] = -covariates[j, twin]
    return Scaling(center, scale, keep, aliases, shift)


def without_collinear_findings(scaling: Scaling, x: Array, is_recorded: Array) -> Scaling:
    """Set aside the reviewed columns of X that are collinear on the labeled rows `x`.

    Their completions have noise, which hides that from `fit_scaling`.
    """
    width, keep = x.shape[1], scaling.keep.copy()
    if is_recorded.all() or len(x) < 2 * width:
        return scaling
    x = scaling.standardize(x.copy())
    # The columns that every row has come first, as the unlabeled rows inform those too.
    order = np.r_[np.flatnonzero(is_recorded), np.flatnonzero(~is_recorded)]
    order = order[keep[order]]
    lost = order[~independent_columns(x[:, order].T @ x[:, order]) & ~is_recorded[order]]
    keep[lost] = False
    aliases = np.eye(width)
    aliases[:, ~scaling.keep[:width]] = scaling.aliases
    aliases[np.ix_(keep[:width], lost)] = -np.linalg.lstsq(x[:, keep[:width]], x[:, lost], None)[0]
    return replace(scaling, keep=keep, aliases=aliases[:, ~keep[:width]])


def standardize_gram(gram: Array, origin: Array, scaling: Scaling) -> Array:
    """Turn Σ (X − origin)(X − origin)ᵀ into Σ XXᵀ for the standardised, kept X."""
    width = len(gram)
    mean = (scaling.center - origin)[:width]
    gram = gram - np.outer(mean, gram[0])
    gram -= np.outer(gram[:, 0], mean)
    gram /= np.outer(scaling.scale[:width], scaling.scale[:width])
    return gram[np.ix_(scaling.keep[:width], scaling.keep[:width])]
