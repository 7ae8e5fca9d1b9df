"""How far an outcome's labels lie from its imputations, and how far one that was not read might."""

from dataclasses import dataclass

from .._base.arrays import Array
from .._base.rows import Block, Labeled, PerRow
from .._families.family import Family
from .._families.noise import Noise, fit_noise
from .sampling import design_effects, how_unequal
from .variance import CAUTIOUS


@dataclass(frozen=True)
class LabelErrors:
    """What the labeled rows say of Y − m.

    Attributes:
        design_effect: How many times clusters multiply the variance of its total.
        may_miss: How far a variance must allow for one case that the surrogates missed, 0 to 1.
        unequal: How far the charts count as having had unequal chances, from 0 to 1.
    """

    noise: Noise
    design_effect: float
    cov_type: str
    may_miss: float
    unequal: float

    @staticmethod
    def of(family: Family, cov_type: str, labeled: Labeled, imputed: Array) -> "LabelErrors":
        """`imputed` is each labeled row's m, from a fit that did not see it."""
        errors = labeled.weight / labeled.label_prob * (labeled.y - imputed)
        if not errors.any():  # With no mistake to go by, one would spoil its whole cluster.
            errors = labeled.share
        (effect,) = design_effects(labeled, errors[:, None])
        unequal = how_unequal(1 - labeled.unreviewed)
        # Random labels, used alone, have no surrogates to be too sure of.
        has_surrogates = labeled.fpc is None and labeled.w.shape[1] > 1
        may_miss = family.binary * (1.0 if has_surrogates or cov_type == CAUTIOUS else unequal)
        return LabelErrors(fit_noise(family, labeled, imputed), effect, cov_type, may_miss, unequal)

    def excess(self, block: Block, imputed: Array) -> Array:
        """Each row's variance due to labeling as the model expects it, less that observed."""
        observed = 0 if block.y is None else (block.y - imputed) ** 2 / block.label_prob
        return self.design_effect * (1 / block.label_prob - 1) * (self.noise(imputed) - observed)

    def missed_case(self, rows: PerRow) -> Array:
        """The standard error that each row would give Σ wỸ, if its imputation were wholly wrong.

        One mistake spoils about as many of a cluster's rows as the design effect.
        """
        return self.may_miss * self.design_effect * rows.label_se
