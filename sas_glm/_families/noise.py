"""How far a label is expected to lie from its imputation."""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.rows import Labeled
from .family import Family


@dataclass(frozen=True)
class Noise:
    """A model of Var(Y − m): the family's two `noise_terms`, with these weights."""

    family: Family
    weights: tuple[float, ...]

    def __call__(self, imputed: Array) -> Array:
        first, second = self.family.noise_terms(imputed)
        return self.weights[0] * first + self.weights[1] * second


def fit_noise(family: Family, labeled: Labeled, imputed: Array) -> Noise:
    """Fit the model to the labeled rows' out-of-fold m."""
    if not family.variance(imputed).any():  # Every imputation is certain.
        return Noise(family, (0.0, 0.0))
    return Noise(family, family.fit_noise(labeled.y, imputed, labeled.share))


def design_effect(labeled: Labeled, imputed: Array) -> float:
    """How many times clusters multiply the variance that is due to labeling."""
    errors = labeled.weight / labeled.label_prob * (labeled.y - imputed)
    clustered = np.sum(labeled.by_cluster(errors[:, None]) ** 2)
    return float(max(clustered / (errors @ errors), 1)) if errors.any() else 1.0


def rows_wrong_together(labeled: Labeled, imputed: Array) -> float:
    """About how many of a cluster's rows one mistake spoils, which is the design effect.

    It multiplies the size of the mistake, and so enters the variance squared.
    """
    return design_effect(labeled, imputed)


def one_wrong_label(labeled: Labeled, imputed: Array) -> float:
    """What a typical row adds to the variance of Σ wỸ if its Y − m is one."""
    if labeled.sampled is not None and not labeled.may_miss_cases:
        return 0.0  # Random labels, used alone, have no surrogates to be too sure of.
    return float(labeled.share @ (rows_wrong_together(labeled, imputed) * labeled.reach) ** 2)
