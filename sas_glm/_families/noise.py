"""How far a label is expected to lie from its imputation."""

from dataclasses import dataclass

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
